package safekeeper

import (
	"net/http"
	"net/http/httptest"
	"os"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/rest"
	"github.com/pgvarve/varve/services/safekeeper/internal/waltest"
)

// registrar accepts the first identity that it hears, and no other.
type registrar struct {
	up    atomic.Bool
	mu    sync.Mutex
	known string
}

func (r *registrar) register(_ *http.Request, in schemas.Registration) (schemas.Assignment, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	switch {
	case !r.up.Load():
		return schemas.Assignment{}, schemas.Errorf(schemas.CodeUnavailable, "down")
	case r.known != "" && r.known != in.Identity:
		return schemas.Assignment{}, schemas.Errorf(schemas.CodeConflict, "another folder")
	}
	r.known = in.Identity
	return schemas.Assignment{}, nil
}

func TestLostDiskCannotVoteAsItsOldSelf(t *testing.T) {
	t.Parallel()
	c, r, api := newCluster(t), &registrar{}, rest.NewServer(schemas.RoleController, token)
	rest.Handle(api, "POST /upcall/v1/register/safekeeper", r.register)
	controller := httptest.NewServer(api)
	defer controller.Close()
	c.config.Controller = controller.URL
	m := c.spare(4)
	requireEmpty := func() {
		t.Helper()
		requireCode(t, c.tryPull(m, withFour(3)), schemas.CodeUnavailable)
		requireCode(t, m.CreateTimeline(c.ctx, ref, waltest.Origin, withFour(3)), schemas.CodeUnavailable)
		_, err := m.Status(c.ctx, ref)
		requireCode(t, err, schemas.CodeNotFound)
	}
	requireEmpty()
	r.up.Store(true)
	c.eventually("the folder is accepted", func() bool { return c.tryPull(m, withFour(3)) == nil })

	r.up.Store(false)
	must(t, m.stop())
	m.start()
	must(t, m.CreateTimeline(c.ctx, schemas.TimelineRef{}, waltest.Origin, withFour(3)))

	must(t, m.stop())
	must(t, os.RemoveAll(m.dir))
	m.start()
	requireEmpty()
	r.up.Store(true)
	c.eventually("the server ends", func() bool { return m.data.serving.closed.Err() != nil })
	requireCode(t, m.stop(), schemas.CodeConflict)
}
