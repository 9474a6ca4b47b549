package e2e

import (
	"testing"

	"github.com/pgvarve/varve/activities"
	"github.com/pgvarve/varve/ops/internal/simfleet"
)

// The controller must not take a drain that has continued as new for a dead one.
func TestScenarioDrainOutlastsItsFirstRun(t *testing.T) {
	drainSimulated(newCluster(t), activities.MovesPerRound+16)
}

func drainSimulated(c *cluster, partitions int) simfleet.Result {
	c.Env = append(c.Env, simfleet.Env...)
	c.Env = append(c.Env, noFailover)
	c.up()
	result, err := simfleet.Drain(c.t.Context(), c.CLI, partitions)
	must(c.t, err)
	c.stop()
	c.t.Logf("%d partitions, %.1f a second: %+v", partitions, float64(partitions)/result.Took.Seconds(), result)
	if result.LongestHistory == 0 || result.LongestHistory > 10_000 {
		c.t.Errorf("the longest history has %d events", result.LongestHistory)
	}
	return result
}
