package safekeeper

import (
	"context"
	"sync"
)

// tasks is the work that outlives a request, but not the server. Its callers bound it.
type tasks struct {
	ctx context.Context

	mu      sync.Mutex
	running sync.WaitGroup
}

// start reports false if the server is stopping.
func (t *tasks) start(task func(context.Context)) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.ctx.Err() != nil {
		return false
	}
	t.running.Go(func() { task(t.ctx) })
	return true
}

// wait may be called once ctx has ended.
func (t *tasks) wait() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.running.Wait()
}
