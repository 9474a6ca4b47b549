package gateway

import (
	"sync"
	"time"

	"github.com/pgvarve/varve/schemas"
)

// Doors knows which timeline each awake branch is, and since when nobody has used it.
// The zero value has none.
type Doors struct {
	mu     sync.Mutex
	byRef  map[schemas.TimelineRef]*door
	byName map[schemas.BranchKey]*door
}

type door struct {
	ref     schemas.TimelineRef
	key     schemas.BranchKey
	clients int
	used    time.Time
}

// Open leads a branch's clients to a timeline, and counts as a use.
func (d *Doors) Open(ref schemas.TimelineRef, branch string) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.byRef == nil {
		d.byRef, d.byName = map[schemas.TimelineRef]*door{}, map[schemas.BranchKey]*door{}
	}
	opened := d.shut(ref) // A reset renames a timeline.
	if opened == nil {
		opened = &door{ref: ref}
	}
	opened.key, opened.used = schemas.BranchKey{Tenant: ref.Tenant, Branch: branch}, time.Now()
	d.byRef[ref], d.byName[opened.key] = opened, opened
}

// Shut lets no more clients through to a timeline.
func (d *Doors) Shut(ref schemas.TimelineRef) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.shut(ref)
}

func (d *Doors) shut(ref schemas.TimelineRef) *door {
	found := d.byRef[ref]
	delete(d.byRef, ref)
	if found != nil && d.byName[found.key] == found {
		delete(d.byName, found.key)
	}
	return found
}

// ShutIfIdle is Shut, unless the timeline has had a client within the last period.
func (d *Doors) ShutIfIdle(ref schemas.TimelineRef, period time.Duration) bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.idle(ref) < period {
		return false
	}
	d.shut(ref)
	return true
}

// Idle returns for how long a timeline has had no client; zero if its door is shut.
func (d *Doors) Idle(ref schemas.TimelineRef) time.Duration {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.idle(ref)
}

func (d *Doors) idle(ref schemas.TimelineRef) time.Duration {
	if found := d.byRef[ref]; found != nil && found.clients == 0 {
		return time.Since(found.used)
	}
	return 0
}

// Touch counts a use that did not come through the gateway.
func (d *Doors) Touch(ref schemas.TimelineRef) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if found := d.byRef[ref]; found != nil {
		found.used = time.Now()
	}
}

func (d *Doors) enter(key schemas.BranchKey) (ref schemas.TimelineRef, leave func(), open bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	found := d.byName[key]
	if found == nil {
		return ref, nil, false
	}
	found.clients++
	return found.ref, func() {
		d.mu.Lock()
		defer d.mu.Unlock()
		found.clients--
		found.used = time.Now()
	}, true
}
