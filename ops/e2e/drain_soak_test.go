//go:build soak

package e2e

import "testing"

func TestSoakDrainOfTenThousandPartitions(t *testing.T) {
	small, large := drainSimulated(loneCluster(t), 1000), drainSimulated(loneCluster(t), 10_000)
	if large.ControllerMiB*(1<<20) > 500e6 {
		t.Errorf("the controller took %.0f MiB", large.ControllerMiB)
	}
	if ratio := large.Took.Seconds() / small.Took.Seconds(); ratio > 15 {
		t.Errorf("ten times the partitions took %.1f times as long", ratio)
	}
}
