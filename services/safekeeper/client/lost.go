package client

import (
	"context"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"time"

	"github.com/pgvarve/varve/schemas"
)

// This file is what a proposer does when it cannot reach the members: it asks for a newer
// route, and gives up only on answers that neither waiting nor a route can change.

const (
	locateTimeout   = 5 * time.Second
	lastLocatePause = 2 * time.Second
)

// keepLocated asks for the route whenever it may be out of date.
func (p *Proposer) keepLocated() {
	var last time.Time
	for pause := firstPause; ; pause = min(2*pause, lastLocatePause) {
		select {
		case <-p.lookUp:
		case <-p.life.Done():
			return
		}
		if time.Since(last) > 2*lastLocatePause {
			pause = firstPause
		}
		if err := p.locate(); err != nil && pause == firstPause && p.life.Err() == nil {
			slog.Info("Cannot ask where the safekeepers are", "timeline", p.config.Timeline, "error", err)
		}
		last = time.Now()
		sleep(p.life, pause)
	}
}

func (p *Proposer) locate() error {
	ctx, cancel := context.WithTimeout(p.life, locateTimeout)
	defer cancel()
	route, err := p.config.Locate(ctx)
	if err == nil {
		err = p.SetRoute(route) // A new one clears the failures.
	}
	if !schemas.Retryable(err) {
		p.update(p.stopIfMissing)
	}
	return err
}

func (p *Proposer) noteFailure(node schemas.Node, err error) {
	p.failures[node] = err
	switch {
	case isRefusal(err) && p.majorityRefuses():
		p.machine.Stop(err)
	case p.config.Locate == nil:
		p.stopIfMissing()
	case !p.machine.ReachesQuorum():
		p.lookUp.raise()
	}
}

// stopIfMissing ends an election for a timeline that no node has. A majority without it
// proves nothing, since they may be new members. A running proposer waits in any case.
func (p *Proposer) stopIfMissing() {
	if !p.machine.Running() && p.countFailures(p.route.Nodes, isMissing) == len(p.route.Nodes) {
		p.machine.Stop(p.failures[p.route.Nodes[0]])
	}
}

func isMissing(err error) bool { return schemas.CodeOf(err) == schemas.CodeNotFound }

func isRefusal(err error) bool { return !schemas.Retryable(err) && !isMissing(err) }

// majorityRefuses leaves new members out, since an abort can still be rid of them.
func (p *Proposer) majorityRefuses() bool {
	conf := p.machine.Configuration()
	if conf.Generation == 0 {
		return p.countFailures(p.route.Nodes, isRefusal) > len(p.route.Nodes)/2
	}
	members := slices.DeleteFunc(slices.Clone(p.route.Nodes), func(n schemas.Node) bool { return !slices.Contains(conf.Members, n.ID) })
	return p.countFailures(members, isRefusal) > len(conf.Members)/2
}

func (p *Proposer) countFailures(nodes []schemas.Node, such func(error) bool) (count int) {
	for _, node := range nodes {
		if err := p.failures[node]; err != nil && such(err) {
			count++
		}
	}
	return count
}

func (p *Proposer) describeFailures() string {
	var text strings.Builder
	for _, node := range p.route.Nodes {
		if err := p.failures[node]; err != nil {
			fmt.Fprintf(&text, "; safekeeper %d at %s: %v", node.ID, node.Data, err)
		}
	}
	if p.lacksAddress() {
		fmt.Fprintf(&text, "; the route of generation %d lacks some members of %+v", p.route.Generation, p.machine.Configuration())
	}
	return text.String()
}
