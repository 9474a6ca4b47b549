package safekeeper

import (
	"testing"

	"github.com/pgvarve/varve/services/safekeeper/client"
	"github.com/pgvarve/varve/services/safekeeper/internal/waltest"
)

func TestBacklogIsTheCommittedWALThatIsNotDelivered(t *testing.T) {
	t.Parallel()
	c, log, backlog := newCluster(t), &waltest.Log{}, &client.Backlog{}
	c.write(log, c.members, 100<<10)
	held := false
	c.requireDelivers(log, client.FollowConfig{Route: c.route, From: waltest.Origin.Start, Backlog: backlog}, func() {
		if !held { // The first delivery has not returned, so nothing counts as delivered.
			c.eventually("all the WAL is owed", func() bool { return backlog.Bytes() == int64(len(log.Bytes)) })
		}
		held = true
	})
	if left := backlog.Bytes(); left != 0 {
		t.Errorf("%d bytes are owed to a follower that has gone", left)
	}
}
