package mesh

import (
	"bytes"
	"cmp"
	"hash/crc32"
	"strings"
	"time"

	"github.com/priomq/priomq/internal/mqtt/message"
)

// Every node holds every retained message, but for each other's own, and the one that was received last wins.

// digest sums up the retained messages, in buckets by topic, so that two nodes can find where they differ.
type digest [4096]uint64

func bucketOf(m *message.Message) (bucket int, sum uint64) {
	hash := uint64(crc32.ChecksumIEEE([]byte(m.Topic)))
	// Two nodes may give one time to different senders' messages; see stamp.
	sum = (uint64(m.Received.UnixNano()) ^ hash<<32 ^ uint64(crc32.ChecksumIEEE([]byte(m.Sender)))) * 0x9e3779b97f4a7c15
	return int(hash % uint64(len(digest{}))), sum ^ sum>>29
}

func (d *digest) book(m *message.Message, sign int) {
	bucket, sum := bucketOf(m)
	d[bucket] += uint64(sign) * sum
}

// stamp makes a client's message newer than the one that it replaces, whatever the clocks say. The store is locked.
func (n *Node) stamp(m *message.Message) {
	if old, ok := n.router.Retained().Get(m.Topic); ok && m.Sender != "" && old.Received.UnixNano() >= m.Received.UnixNano() {
		m.Received = old.Received.Round(0).Add(time.Nanosecond)
	}
}

// outdated orders the messages of one topic alike on all nodes. The store is locked.
func (n *Node) outdated(m *message.Message) bool {
	old, ok := n.router.Retained().Get(m.Topic)
	return ok && cmp.Or(cmp.Compare(m.Received.UnixNano(), old.Received.UnixNano()), strings.Compare(m.Sender, old.Sender), bytes.Compare(m.Payload, old.Payload)) <= 0
}

func (n *Node) currentDigest() *digest {
	n.router.Retained().Lock()
	defer n.router.Retained().Unlock()
	return new(n.digest)
}

// lacking returns, by level, the retained messages that a node with this digest may lack.
func (n *Node) lacking(theirs *digest) [][]*message.Message {
	ours, byLevel := n.currentDigest(), make([][]*message.Message, n.levels)
	if *ours == *theirs {
		return nil
	}
	for _, m := range n.router.Retained().All(time.Now()) {
		if bucket, _ := bucketOf(m); m.Sender != "" && ours[bucket] != theirs[bucket] {
			byLevel[m.Level] = append(byLevel[m.Level], m)
		}
	}
	return byLevel
}
