package timeline

import (
	"maps"
	"time"
)

// InheritLeases takes over those of another partition's leases on the same timeline that
// end within longest. Their holders may not learn of this partition before they would renew.
func (t *Timeline) InheritLeases(from *Timeline, longest time.Duration) {
	from.mu.Lock()
	leases := maps.Clone(from.liveLeases())
	from.mu.Unlock()
	t.mu.Lock()
	defer t.mu.Unlock()
	for holder, l := range leases {
		if _, renewed := t.leases[holder]; !renewed && time.Until(l.end) <= longest && l.lsn >= t.Cutoff() {
			t.leases[holder] = l
		}
	}
}
