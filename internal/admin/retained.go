package admin

import (
	"context"
	"net/http"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/priomq/priomq/internal/mqtt/message"
	"github.com/priomq/priomq/internal/mqtt/topic"
)

const (
	retainedPath = "/api/v1/retained"
	treePath     = retainedPath + "/tree"

	// pagePayloads bounds the payloads of one page together.
	pagePayloads = MaxLimit * shownPayload
	// Deletions that wait together share a write to the disk.
	deletionsAtOnce = 32
	deletionTime    = 3 * time.Second

	sysFilter = "$SYS/#"
)

// RetainedPage is a part of the retained messages that a filter matches, by topic.
type RetainedPage struct {
	Total    int       `json:"total"`
	Offset   int       `json:"offset"`
	Messages []Message `json:"messages"`
}

// TreePage is a part of the branches below a prefix, by name.
type TreePage struct {
	Total    int      `json:"total"`
	Offset   int      `json:"offset"`
	Branches []Branch `json:"branches"`
}

// Branch is a topic with all those below it.
type Branch struct {
	Topic    string   `json:"topic"`
	Messages int      `json:"messages"`
	Bytes    int64    `json:"bytes"`             // of the payloads
	Message  *Message `json:"message,omitempty"` // the topic's own

	own *message.Message
}

// Deletion says how many retained messages were deleted, and how many more the filter matched.
type Deletion struct {
	Deleted   int `json:"deleted"`
	Remaining int `json:"remaining"`
}

// retained only collects pointers, as the store is locked during a visit.
func (s *Server) retained(filter string) (all []*message.Message) {
	s.sources.Router.Retained().Each(filter, time.Now(), func(m *message.Message) { all = append(all, m) })
	return all
}

func (s *Server) showRetained(m *message.Message, most int) Message {
	return s.show(m, part(m.Payload, 0, most), len(m.Payload))
}

func (s *Server) serveRetained(w http.ResponseWriter, r *http.Request) {
	q := newQuery(r)
	offset, limit := q.span("offset", "limit")
	filter, most := q.filter("#"), q.wholeNumber("payload_limit", shownPayload, pagePayloads/max(limit, 1))
	if !q.valid(w) {
		return
	}
	all := s.retained(filter)
	sortYielding(all, func(a, b *message.Message) int { return strings.Compare(a.Topic, b.Topic) })
	page := RetainedPage{Total: len(all), Offset: offset, Messages: []Message{}}
	for _, m := range part(all, offset, limit) {
		page.Messages = append(page.Messages, s.showRetained(m, most))
	}
	answer(w, http.StatusOK, page)
}

func (s *Server) serveTree(w http.ResponseWriter, r *http.Request) {
	q := newQuery(r)
	offset, limit := q.span("offset", "limit")
	prefix := q.Get("prefix")
	if prefix != "" && (!strings.HasSuffix(prefix, "/") || !topic.ValidName(prefix)) {
		q.reject("prefix: %.80q must end in / and have no wildcard, as in plant/line-1/", prefix)
	}
	if !q.valid(w) {
		return
	}
	var all []*message.Message
	if prefix != "" {
		all = s.retained(prefix + "#")
	} else { // no filter matches the topics that begin with $ too
		for _, m := range s.sources.Router.Retained().All(time.Now()) {
			if len(m.Payload) > 0 {
				all = append(all, m)
			}
		}
	}
	branches := branchesBelow(prefix, all)
	page := TreePage{Total: len(branches), Offset: offset, Branches: []Branch{}}
	for _, branch := range part(branches, offset, limit) {
		if branch.own != nil {
			branch.Message = new(s.showRetained(branch.own, shownPayload))
		}
		page.Branches = append(page.Branches, *branch)
	}
	answer(w, http.StatusOK, page)
}

// branchesBelow groups messages by the segment that follows a prefix.
func branchesBelow(prefix string, messages []*message.Message) (branches []*Branch) {
	var work steps
	bySegment := map[string]*Branch{}
	for _, m := range messages {
		rest, below := strings.CutPrefix(m.Topic, prefix)
		if work.add(); !below { // a/# matches a too
			continue
		}
		segment, _, deeper := strings.Cut(rest, "/")
		branch := bySegment[segment]
		if branch == nil {
			branch = &Branch{Topic: m.Topic[:len(prefix)+len(segment)]}
			bySegment[segment], branches = branch, append(branches, branch)
		}
		if branch.Messages, branch.Bytes = branch.Messages+1, branch.Bytes+int64(len(m.Payload)); !deeper {
			branch.own = m
		}
	}
	sortYielding(branches, func(a, b *Branch) int { return strings.Compare(a.Topic, b.Topic) })
	return branches
}

// serveRetainedDeletion publishes empty messages, so that subscribers, bridges and other nodes learn of it.
func (s *Server) serveRetainedDeletion(w http.ResponseWriter, r *http.Request) {
	q := newQuery(r)
	filter, limit := q.filter(""), q.wholeNumber("limit", MaxLimit, MaxLimit)
	if !q.valid(w) {
		return
	}
	matches := s.retained(filter)
	matched := len(matches)
	matches = slices.DeleteFunc(matches, func(m *message.Message) bool { return m.Sender == "" && topic.Matches(sysFilter, m.Topic) })
	if matched > 0 && len(matches) == 0 {
		fail(w, http.StatusConflict, "the broker's own messages under $SYS cannot be deleted")
		return
	}
	deleted, err := s.unretain(r.Context(), part(matches, 0, limit))
	if deleted > 0 {
		s.log.Info().Str("filter", filter).Int("messages", deleted).Str("operator", r.RemoteAddr).Msg("an operator deleted retained messages")
	}
	if err != nil {
		fail(w, http.StatusServiceUnavailable, "%d of %d deletions are confirmed, and one failed: %v", deleted, len(matches), err)
		return
	}
	answer(w, http.StatusOK, Deletion{deleted, len(matches) - deleted})
}

// unretain starts no more deletions after deletionTime, or after one has failed.
func (s *Server) unretain(ctx context.Context, messages []*message.Message) (int, error) {
	ctx, cancel := context.WithTimeout(ctx, deletionTime)
	defer cancel()
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(deletionsAtOnce)
	var deleted atomic.Int64
	for _, m := range messages {
		if ctx.Err() != nil {
			break
		}
		group.Go(func() error {
			err := s.sources.Publisher.Unretain(m)
			if err == nil {
				deleted.Add(1)
			}
			return err
		})
	}
	err := group.Wait()
	return int(deleted.Load()), err
}
