package partition

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pageserver/internal/fake"
)

// model drives a world at random. The seed fixes the steps, though not how the
// pageserver's goroutines interleave with them.
type model struct {
	*world
	spare   *node
	live    []schemas.TimelineID
	starts  map[schemas.TimelineID]schemas.LSN
	parents map[schemas.TimelineID]schemas.TimelineID
}

func TestEveryVersionMatchesANaiveMap(t *testing.T) {
	for seed := range uint64(4) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			w := newWorld(t, seed, 96<<10, 1<<20)
			m := &model{
				world: w, spare: w.newNode(2), live: []schemas.TimelineID{mainID},
				starts: map[schemas.TimelineID]schemas.LSN{mainID: toyStart}, parents: map[schemas.TimelineID]schemas.TimelineID{},
			}
			faults := rand.New(rand.NewPCG(seed, 1))
			w.store.With(func(b *fake.Bucket) { b.FailPut = func(string) bool { return faults.IntN(20) == 0 } })
			for range 120 {
				m.step()
				m.checkSomething()
			}
			w.restart(func() { w.wipe(); w.vacuum() })
			for _, id := range m.live {
				w.check(w.holder, id)
			}
		})
	}
}

func (m *model) pick() (schemas.TimelineID, schemas.LSN) {
	id := m.live[m.random.IntN(len(m.live))]
	head := m.histories[id].head()
	if m.random.IntN(3) == 0 {
		return id, head
	}
	return id, m.starts[id] + schemas.LSN(m.random.Uint64N(uint64(head-m.starts[id])+1))
}

func (m *model) checkSomething() {
	for range 4 {
		id, lsn := m.pick()
		first := m.random.IntN(toyBlocks) * m.random.IntN(2)
		m.checkRun(m.holder, id, lsn, m.random.IntN(toyRelations), first, 1+m.random.IntN(toyBlocks-first))
	}
}

func (m *model) step() {
	id, lsn := m.pick()
	switch roll := m.random.IntN(100); {
	case roll < 50:
		m.write(id, 1+m.random.IntN(600), m.random.IntN(toyRelations), 1+m.random.IntN(toyBlocks))
	case roll < 60:
		m.write(id, 1500, m.random.IntN(toyRelations), 1)
	case roll < 70:
		m.commit()
	case roll < 80:
		child := schemas.TimelineID{0xC, byte(len(m.starts))}
		origin, err := m.branch(child, id, lsn)
		m.must(err)
		m.live, m.starts[child], m.parents[child] = append(m.live, child), origin.Start, id
	case roll < 85:
		m.delete(id)
	case roll < 90:
		m.restart(m.vacuum)
	case roll < 94:
		m.restart(m.wipe)
	default:
		source := m.holder
		m.moveTo(m.spare)
		m.spare = source
		m.must(source.SetLocation(m.Context(), m.location([]schemas.LocationMode{schemas.Secondary, schemas.Detached}[roll%2])))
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
