package admin

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"time"
)

// maxWatchLine has room for the longest topic, sender and payload, with every byte escaped.
const maxWatchLine = 1 << 20

// Span is the part of a list to fetch.
type Span struct{ Offset, Limit int }

func (s Span) query(name, value string) string {
	return fmt.Sprintf("?offset=%d&limit=%d&%s=%s", s.Offset, s.Limit, name, escape(value))
}

// escape never writes a space as +, which the server takes for a wildcard that was left unescaped.
func escape(value string) string { return strings.ReplaceAll(url.QueryEscape(value), "+", "%20") }

// Detail is one session, with a page each of its subscriptions and of its backlog's topics.
type Detail struct {
	Session       Session          `json:"session"`
	Subscriptions SubscriptionPage `json:"subscriptions"`
	Backlog       TopicPage        `json:"backlog"`
}

// Sessions fetches those that have a text in their id, user or address.
func (c Client) Sessions(ctx context.Context, search string, span Span) (p Page, err error) {
	err = c.call(ctx, http.MethodGet, sessionsPath+span.query("search", search), &p)
	return p, err
}

// Detail fetches one session.
func (c Client) Detail(ctx context.Context, id string, span Span) (d Detail, err error) {
	for action, result := range map[string]any{"": &d.Session, "/subscriptions": &d.Subscriptions, "/backlog": &d.Backlog} {
		if err := c.call(ctx, http.MethodGet, sessionsPath+"/-"+action+span.query("id", id), result); err != nil {
			return d, err
		}
	}
	return d, nil
}

// RemoveOffline ends a session whose client is not connected.
func (c Client) RemoveOffline(ctx context.Context, id string) (r Removal, err error) {
	if err = c.call(ctx, http.MethodDelete, sessionsPath+"/-?offline=true&id="+url.QueryEscape(id), &r); err == nil && r.ID != id {
		err = c.stranger("without confirming")
	}
	return r, err
}

// Retained fetches the retained messages that a filter matches.
func (c Client) Retained(ctx context.Context, filter string, span Span) (p RetainedPage, err error) {
	err = c.call(ctx, http.MethodGet, retainedPath+span.query("filter", filter), &p)
	return p, err
}

// Tree fetches the branches of retained messages below a prefix.
func (c Client) Tree(ctx context.Context, prefix string, span Span) (p TreePage, err error) {
	err = c.call(ctx, http.MethodGet, treePath+span.query("prefix", prefix), &p)
	return p, err
}

// DeleteRetained deletes as many retained messages as a filter matches at first, so it ends
// even while clients publish more.
func (c Client) DeleteRetained(ctx context.Context, filter string) (all Deletion, err error) {
	for matched := 0; ; {
		var step Deletion
		if err := c.call(ctx, http.MethodDelete, retainedPath+"?filter="+escape(filter), &step); err != nil {
			if all.Deleted > 0 {
				err = fmt.Errorf("after %d deletions: %w", all.Deleted, err)
			}
			return all, err
		}
		if all.Deleted == 0 {
			matched = step.Deleted + step.Remaining
		}
		if all = (Deletion{all.Deleted + step.Deleted, step.Remaining}); step.Deleted == 0 || step.Remaining == 0 || all.Deleted >= matched {
			return all, nil
		}
	}
}

// Publish publishes a message.
func (c Client) Publish(ctx context.Context, p Publication) (done Published, err error) {
	if c.body, err = json.Marshal(p); err != nil {
		return done, err
	}
	if err = c.call(ctx, http.MethodPost, publishPath, &done); err == nil && done.Level == "" {
		err = c.stranger("without confirming")
	}
	return done, err
}

// Watch passes on the events of a watch until ctx ends, which is no error, or handle fails.
func (c Client) Watch(ctx context.Context, filter string, handle func(WatchEvent) error) error {
	stream, cancel := context.WithCancel(ctx)
	defer cancel()
	silence := time.AfterFunc(requestTimeout, cancel)
	defer silence.Stop()
	response, err := c.request(stream, http.MethodGet, watchPath+"?filter="+escape(filter), 0)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	lines := bufio.NewScanner(response.Body)
	for lines.Buffer(nil, maxWatchLine); lines.Scan() && ctx.Err() == nil; silence.Reset(requestTimeout) {
		var event WatchEvent
		switch silence.Stop(); {
		case json.Unmarshal(lines.Bytes(), &event) != nil:
			return c.stranger("with other lines")
		case event.Error != "":
			return errors.New(event.Error)
		case event != WatchEvent{}:
			if err := handle(event); err != nil {
				return err
			}
		}
	}
	if ctx.Err() != nil {
		return nil
	}
	return fmt.Errorf("the connection to %s has ended", c.URL)
}
