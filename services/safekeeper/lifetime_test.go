package safekeeper

import (
	"context"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/safekeeper/client"
	"github.com/pgvarve/varve/services/safekeeper/internal/waltest"
)

// holdsNoFile reports whether m has closed all its timelines' files.
func (m *member) holdsNoFile() bool {
	descriptors, _ := filepath.Glob("/proc/self/fd/*")
	return len(descriptors) > 0 && !slices.ContainsFunc(descriptors, func(fd string) bool {
		path, _ := os.Readlink(fd)
		return strings.HasPrefix(path, filepath.Join(m.dir, "timelines"))
	})
}

// Pageservers keep every branch's timeline open, whether or not it has an endpoint.
func TestIdleTimelineHoldsNoFileOpen(t *testing.T) {
	c, log := newCluster(t), &waltest.Log{}
	m := c.members[0]
	c.awaitStatus(m, func(client.Status) bool { return true })
	if !m.holdsNoFile() {
		t.Fatal("recovery left a file open")
	}
	for range 2 {
		p := c.elect(c.route, nil)
		c.commit(p, log, 100)
		c.awaitStatus(m, func(s client.Status) bool { return s.CommitLSN == log.End() })
		p.Close()
	}

	ctx, cancel := context.WithCancel(c.ctx)
	var follower sync.WaitGroup
	defer follower.Wait()
	defer cancel()
	var served atomic.Bool
	follower.Go(func() {
		config := client.FollowConfig{Timeline: ref, Route: schemas.SafekeeperRoute{Nodes: []schemas.Node{m.node}}, Token: token, From: waltest.Origin.Start}
		_ = client.Follow(ctx, config, func(schemas.LSN, []byte) error { served.Store(true); return nil })
	})
	c.eventually("the files are closed under a follower", func() bool { return served.Load() && m.holdsNoFile() })
}

func TestDeletionAmidAppendsEndsOnlyThatTimeline(t *testing.T) {
	c, log := newCluster(t), &waltest.Log{}
	p, m := c.elect(c.route, nil), c.members[0]
	c.awaitStatus(m, func(s client.Status) bool { return s.LastLogTerm > 0 })
	var deletion sync.WaitGroup
	var err error
	at, record := log.Add(6<<20, 'x')
	c.send(p, at, record[:3<<20])
	deletion.Go(func() { err = m.DeleteTimeline(c.ctx, ref, conf.Generation) })
	c.send(p, at+3<<20, record[3<<20:])
	deletion.Wait()
	must(t, err)
	c.commit(p, log, 100)

	must(t, m.stop())
	if left, err := os.ReadDir(filepath.Join(m.dir, "timelines")); err != nil || len(left) > 0 {
		t.Fatalf("the deletion left %v, %v", left, err)
	}
}

// Recovery takes the zeros after a switch for its padding, so the members come back
// with more of the log than the proposer has been given.
func TestRestartWithinTheZerosOfASwitchChangesNothing(t *testing.T) {
	c, log := newCluster(t), &waltest.Log{}
	p := c.elect(c.route, nil)
	c.commit(p, log, 100)
	at, padded := log.Switch()
	c.send(p, at, padded[:1000])
	_, err := p.Head(c.ctx) // A quorum has all that was sent before it.
	must(t, err)
	for _, m := range c.members {
		must(t, m.stop())
		m.start()
	}
	c.eventually("the switch is committed", func() bool { return p.Committed() == log.End() })
	c.send(p, at+1000, padded[1000:])
	c.commit(p, log, 100)
	for _, m := range c.members {
		c.requireServes(log, m.node)
	}
}
