//go:build soak

package e2e

import (
	"testing"

	"github.com/pgvarve/varve/ops/internal/simfleet"
)

func TestSoakDrainOfTenThousandPartitions(t *testing.T) {
	seconds := map[int]float64{}
	for _, partitions := range []int{1000, 10_000} {
		c := loneCluster(t)
		c.Env = append(c.Env, simfleet.Env...)
		c.up()
		result, err := simfleet.Drain(t.Context(), c.CLI, partitions)
		must(t, err)
		c.stop()
		seconds[partitions] = result.Took.Seconds()
		t.Logf("%d partitions, %.1f a second: %+v", partitions, float64(partitions)/seconds[partitions], result)
		if result.LongestHistory > 10_000 || result.ControllerMiB*(1<<20) > 500e6 {
			t.Error("a history has passed 10,000 events, or the controller 500 MB")
		}
	}
	if ratio := seconds[10_000] / seconds[1000]; ratio > 15 {
		t.Errorf("ten times the partitions took %.1f times as long", ratio)
	}
}
