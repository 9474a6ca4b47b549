package client

import (
	"context"
	"errors"
	"io"
	"net"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/schemas/wire"
	"github.com/pgvarve/varve/services/pageserver/internal/protocol"
)

func TestReadThatHangsFindsAMoveWithinASecond(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		routeTo := func(node schemas.NodeID) schemas.TenantRoute {
			return schemas.TenantRoute{Partitions: []schemas.PartitionRoute{{Ballot: schemas.Ballot(node), Node: schemas.Node{ID: node}}}}
		}
		moved := time.Now().Add(5200 * time.Millisecond)
		r := NewRouter(routeTo(1), "", func(context.Context) (schemas.TenantRoute, error) {
			if time.Now().Before(moved) {
				return routeTo(1), nil
			}
			return routeTo(2), nil
		})
		defer r.Close()
		err := r.persist(t.Context(), 0, func(l target) error {
			if l.route.Node.ID == 2 {
				return nil
			}
			select {
			case <-l.life.Done():
			case <-time.After(attemptTimeout):
			}
			return errStalled
		})
		if late := time.Since(moved); err != nil || late > time.Second {
			t.Fatalf("it took %s after the move, and gave %v", late, err)
		}
	})
}

func TestAnUnansweredReadAsksForTheRouteAndThenEnds(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		near, far := net.Pipe()
		go func() { _, _ = io.Copy(io.Discard, far) }()
		var asked atomic.Int32
		c := newConn(&wire.Conn{Conn: near}, func() { asked.Add(1) })
		defer c.fail(errClosed)
		for range 2 { // The second finds the watchdog at rest.
			began := time.Now()
			err := c.read(t.Context(), protocol.Request{}, nil)
			time.Sleep(time.Minute)
			if took, asks := time.Since(began)-time.Minute, asked.Swap(0); !errors.Is(err, errStalled) || took != attemptTimeout || asks != 29 {
				t.Fatalf("it gave %v after %s, and asked %d times", err, took, asks)
			}
		}
	})
}
