package partition

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"testing"
	"time"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pageserver/internal/fake"
	"github.com/pgvarve/varve/services/pageserver/internal/timeline"
)

// model drives a world at random. The seed fixes the steps, though not how the
// pageserver's goroutines interleave with them.
type model struct {
	*world
	spare   *node
	live    []schemas.TimelineID
	starts  map[schemas.TimelineID]schemas.LSN
	parents map[schemas.TimelineID]schemas.TimelineID
	leases  map[schemas.TimelineID]schemas.LSN
	oldest  map[schemas.TimelineID]schemas.LSN // What the settings and leases promise to keep.
}

func TestEveryRetainedVersionMatchesANaiveMap(t *testing.T) {
	for seed, horizon := range []int64{roomy, 0, 3000, 20_000} {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			t.Parallel() // Each mostly waits for the disk.
			m := newModel(t, uint64(seed), horizon)
			for range 150 {
				m.step()
				m.checkSomething()
			}
			m.compact()
			m.restart(func() { m.wipe(); m.vacuum() })
			for _, id := range m.live {
				m.check(m.holder, id)
				m.checkAll(id, m.oldest[id])
			}
			m.auditDeadlists()
		})
	}
}

func newModel(t *testing.T, seed uint64, horizon int64) *model {
	w := newWorld(t, seed, 48<<10, 1<<20)
	w.settings = &schemas.TenantSettings{GCHorizon: horizon}
	w.env.Disk.Budget = 400 << 10 // About one copy of the data, so that layers are evicted.
	w.moveTo(w.newNode(3))
	faults := rand.New(rand.NewPCG(seed, 1))
	w.store.With(func(b *fake.Bucket) { b.FailPut = func(string) bool { return faults.IntN(40) == 0 } })
	return &model{
		world: w, spare: w.newNode(2), live: []schemas.TimelineID{mainID}, parents: map[schemas.TimelineID]schemas.TimelineID{},
		starts: map[schemas.TimelineID]schemas.LSN{mainID: toyStart}, oldest: map[schemas.TimelineID]schemas.LSN{mainID: toyStart},
		leases: map[schemas.TimelineID]schemas.LSN{},
	}
}

func (m *model) between(low, high schemas.LSN) schemas.LSN {
	return []schemas.LSN{low, high, low + schemas.LSN(m.random.Uint64N(uint64(high-low)+1))}[min(m.random.IntN(4), 2)]
}

func (m *model) pick() (schemas.TimelineID, schemas.LSN) {
	id := m.live[m.random.IntN(len(m.live))]
	return id, m.between(m.oldest[id], m.histories[id].head())
}

func (m *model) checkSomething() {
	for _, id := range m.live {
		head := m.histories[id].head()
		kept := head - min(head, schemas.LSN(m.settings.GCHorizon))
		if leased, ok := m.leases[id]; ok {
			kept = min(kept, leased)
		}
		m.oldest[id] = max(m.oldest[id], kept-kept%recordSize)
	}
	for range 4 {
		id, lsn := m.pick()
		first := m.random.IntN(toyBlocks) * m.random.IntN(2)
		m.checkRun(m.holder, id, lsn, m.random.IntN(toyRelations), first, 1+m.random.IntN(toyBlocks-first))
	}
	id, _ := m.pick()
	m.checkRightOrRefused(id, m.between(m.starts[id], m.oldest[id]), m.random.IntN(toyRelations))
}

func (m *model) checkRightOrRefused(id schemas.TimelineID, lsn schemas.LSN, relation int) {
	past := m.histories[id].upTo(lsn)
	got, err := m.read(m.holder, id, lsn, relation, 0, toyBlocks)
	if refused := errors.Is(err, timeline.ErrCollected); !refused && !past.dropped(relation) && !slices.Equal(got, past.run(relation, 0, toyBlocks)) {
		m.Fatalf("relation %d is wrong on %s at %s, which need not be kept (error: %v)", relation, id, lsn, err)
	}
}

func (m *model) step() {
	id, lsn := m.pick()
	relation := m.random.IntN(toyRelations)
	switch roll := m.random.IntN(100); {
	case roll < 55 && m.histories[id].dropped(relation):
		m.append(id, record{Op: opCreate, Relation: uint8(relation), Fill: m.random.Uint32()})
	case roll < 47:
		m.write(id, 1+m.random.IntN(900), relation, 1+m.random.IntN(toyBlocks))
	case roll < 51:
		m.write(id, 1500, relation, 1)
	case roll < 55:
		m.append(id, record{Op: opDrop, Relation: uint8(relation)})
	case roll < 63:
		m.commit()
	case roll < 74:
		m.compact()
	case roll < 81:
		child := schemas.TimelineID{0xC, byte(len(m.starts))}
		origin, err := m.branch(child, id, lsn)
		m.must(err)
		m.live, m.parents[child] = append(m.live, child), id
		m.starts[child], m.oldest[child] = origin.Start, origin.Start
	case roll < 86:
		m.delete(id)
	case roll < 91:
		m.must(m.attachment().Lease(id, "model", lsn, time.Hour))
		m.leases[id] = lsn
	default:
		m.disrupt(roll)
		clear(m.leases)
	}
}

func (m *model) disrupt(roll int) {
	switch roll % 6 {
	case 4:
		m.outage(func(k *fake.Catalog) { k.Refused = true })
	case 5:
		m.outage(func(k *fake.Catalog) { k.LoseReplies = true })
	case 0:
		m.restart(m.vacuum)
	case 1:
		m.restart(m.wipe)
	case 2:
		m.restart(m.loseUnsynced)
	default:
		source := m.holder
		m.moveTo(m.spare)
		m.spare = source
		m.must(source.SetLocation(m.Context(), m.location([]schemas.LocationMode{schemas.Secondary, schemas.Detached}[m.random.IntN(2)])))
	}
}

// outage has the holder write and crash while it cannot commit, or cannot learn that it has.
func (m *model) outage(begin func(*fake.Catalog)) {
	m.controller.With(begin)
	calls := m.calls()
	a := m.attachment()
	a.mu.Lock()
	a.wantCommit()
	a.mu.Unlock()
	fake.Eventually(m, "it has tried to commit", func() bool { return m.calls() >= calls+2 })
	m.restart(func() {
		m.vacuum()
		m.controller.With(func(k *fake.Catalog) { k.Refused, k.LoseReplies = false, false })
	})
}

// loseUnsynced is a loss of power that spares no file: any may be cut short, or have a hole.
func (m *model) loseUnsynced() {
	random := rand.New(rand.NewPCG(m.random.Uint64(), 0)) // The number of files must not steer later steps.
	for _, path := range append(m.localFiles(m.holder), m.stateFiles(m.holder)...) {
		data, err := os.ReadFile(path)
		m.must(err)
		at := random.IntN(len(data) + 1)
		switch random.IntN(3) {
		case 0:
			data = data[:at]
		case 1:
			clear(data[at:min(at+512, len(data))])
		}
		m.must(os.WriteFile(path, data, 0o600))
	}
}

func (m *model) delete(id schemas.TimelineID) {
	if id == mainID {
		return
	}
	err := m.attachment().DeleteTimeline(m.Context(), id)
	if slices.ContainsFunc(m.live, func(other schemas.TimelineID) bool { return m.parents[other] == id }) {
		m.wantError(err, schemas.CodeConflict, "has branches")
		return
	}
	m.must(err)
	m.live = slices.DeleteFunc(m.live, func(other schemas.TimelineID) bool { return other == id })
}
