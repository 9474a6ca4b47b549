//go:build soak

package worker

import "testing"

func TestFailoverOfTenThousandPartitions(t *testing.T) {
	newRig(t).do(t, "shop", func(r *rig) { manyPartitionsAreSpread(r, 10_000) })
}
