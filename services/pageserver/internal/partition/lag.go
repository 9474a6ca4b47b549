package partition

import (
	"maps"
	"slices"

	"github.com/pgvarve/varve/services/pageserver/client"
)

// Lag adds up the attached partitions. It leaves out the ingest lag, which their followers know.
func (s *Set) Lag() (lag client.Lag) {
	s.mu.RLock()
	refs := slices.Collect(maps.Keys(s.partitions))
	s.mu.RUnlock()
	for _, ref := range refs {
		status, _ := s.Status(ref) // It fails only for a partition that is unknown.
		for _, t := range status.Timelines {
			switch {
			case t.Error != "":
				lag.Stopped++
			case t.Stalled != "":
				lag.Stalled++
			default:
				lag.Following++
			}
			// One that is being made has no commit yet, and a rejected txn will have none.
			if t.RemoteConsistent != 0 && t.LastRecord > t.RemoteConsistent && !status.Rejected {
				lag.UploadBytes += int64(t.LastRecord - t.RemoteConsistent)
			}
		}
	}
	return lag
}

// Tasks returns how many of each kind of background work are under way.
func (s *Set) Tasks() map[string]int {
	return map[string]int{"compaction": len(s.compactions), "load": len(s.loads), "warm_up": len(s.warmups)}
}
