package reconciler

import (
	"context"
	"sync"
	"time"
)

const (
	restAfter = 10 * time.Second
	restPause = 5 * time.Second
)

// lull slows the passes while nothing writes to the catalog, so that an idle cluster costs
// little. Nearly all their work begins with such a write. The rest, such as a workflow's
// death or a branch's expiry, is found up to restPause late. The zero value never rests.
type lull struct {
	mu      sync.Mutex
	stamp   string
	changed time.Time
	ended   chan struct{} // Nil unless the catalog is at rest.
}

// observe takes what tells one state of the catalog from the next. An empty one is a failure.
func (l *lull) observe(stamp string, now time.Time) {
	l.mu.Lock()
	defer l.mu.Unlock()
	switch {
	case stamp != l.stamp || stamp == "":
		if l.ended != nil {
			close(l.ended)
		}
		l.stamp, l.changed, l.ended = stamp, now, nil
	case l.ended == nil && now.Sub(l.changed) >= restAfter:
		l.ended = make(chan struct{})
	}
}

// rhythm returns how long to wait before the next pass, and what cuts the wait short.
type rhythm func() (time.Duration, <-chan struct{})

func every(pause time.Duration) rhythm {
	return func() (time.Duration, <-chan struct{}) { return pause, nil }
}

func (l *lull) rhythm(busy, resting time.Duration) rhythm {
	return func() (time.Duration, <-chan struct{}) {
		l.mu.Lock()
		defer l.mu.Unlock()
		if l.ended == nil {
			return busy, nil
		}
		return resting, l.ended
	}
}

func (r *Reconciler) watchCatalog(ctx context.Context) error {
	stamp, err := r.catalog.Stamp(ctx)
	r.lull.observe(stamp, time.Now())
	return err
}
