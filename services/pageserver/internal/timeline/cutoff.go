package timeline

import (
	"errors"
	"maps"
	"time"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pageserver/internal/remote"
)

// maxLeases bounds the holders of one timeline.
const maxLeases = 4096

// ErrCollected marks an LSN below a timeline's cutoff.
var ErrCollected = errors.New("history")

// lease keeps the cutoff from passing an LSN.
type lease struct {
	lsn schemas.LSN
	end time.Time
}

// Cutoff returns the oldest LSN that can be read or branched.
func (t *Timeline) Cutoff() schemas.LSN { return max(t.view.Load().cutoff.LSN, t.Origin.Start) }

// Lease keeps every LSN from lsn on readable for ttl, in place of the holder's last lease.
func (t *Timeline) Lease(holder string, lsn schemas.LSN, ttl time.Duration) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	if err := t.retains(t.view.Load(), lsn); err != nil {
		return err
	}
	if _, renewal := t.leases[holder]; !renewal && len(t.liveLeases()) >= maxLeases {
		return schemas.Errorf(schemas.CodeUnavailable, "timeline %s has %d leases: wait until some run out", t.ID, maxLeases)
	}
	t.leases[holder] = lease{lsn, time.Now().Add(ttl)}
	return nil
}

// Release ends a lease early.
func (t *Timeline) Release(holder string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	delete(t.leases, holder)
}

// liveLeases is called under mu.
func (t *Timeline) liveLeases() map[string]lease {
	now := time.Now()
	maps.DeleteFunc(t.leases, func(_ string, l lease) bool { return !l.end.After(now) })
	return t.leases
}

// Leased returns lsn, or the lowest LSN that a lease holds if that is lower.
func (t *Timeline) Leased(lsn schemas.LSN) schemas.LSN {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.leased(lsn)
}

func (t *Timeline) leased(lsn schemas.LSN) schemas.LSN {
	for _, l := range t.liveLeases() {
		lsn = min(lsn, l.lsn)
	}
	return lsn
}

// Advance gives up the history before cutoff, unless a lease holds any of it or the
// files have not reached it. The layers go at the next compaction.
func (t *Timeline) Advance(cutoff remote.Cutoff) {
	t.updateView(func(v *view) {
		if t.Cutoff() < cutoff.LSN && cutoff.LSN <= t.leased(v.consistent) {
			v.cutoff = cutoff
		}
	})
}

func (t *Timeline) retains(v *view, lsn schemas.LSN) error {
	switch {
	case lsn < v.cutoff.LSN:
		return schemas.Errorf(schemas.CodeInvalid, "%s is too old for %s: its %w starts at %s, %s; give that or a later point, and raise the tenant's pitr to keep more",
			lsn, t.Name, ErrCollected, v.cutoff.LSN, schemas.FormatTime(v.cutoff.Time))
	case lsn < t.Origin.Start:
		return schemas.Errorf(schemas.CodeInvalid, "%s is too old for %s: its history starts at %s", lsn, t.Name, t.Origin.Start)
	}
	return nil
}
