package consensus_test

import (
	"errors"
	"math/rand/v2"
	"slices"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/safekeeper/internal/consensus"
)

// origin is where simulated logs begin. A record's first byte is its length.
const origin = 8

var errPowerLoss = errors.New("the power went off")

// disk is a Storage that loses unsynced bytes, and whose power can fail in any call.
type disk struct {
	rng      *rand.Rand
	failRate *float64
	state    consensus.State
	log      []byte      // Indexed by LSN.
	begin    schemas.LSN // What is before it has been pruned, and is kept only for the audit.
	synced   int
	flushed  int
}

// do applies a change, unless the power fails before it. It can also fail just after.
func (d *disk) do(change func()) error {
	if d.rng.Float64() < *d.failRate {
		if d.rng.IntN(2) == 0 {
			change()
		}
		return errPowerLoss
	}
	change()
	return nil
}

func (d *disk) Save(state consensus.State) error { return d.do(func() { d.state = state }) }
func (d *disk) Write(wal []byte) error           { return d.do(func() { d.log = append(d.log, wal...) }) }
func (d *disk) Sync() error                      { return d.do(d.sync) }
func (d *disk) End() schemas.LSN                 { return schemas.LSN(len(d.log)) }
func (d *disk) Flushed() schemas.LSN             { return schemas.LSN(d.flushed) }

func (d *disk) Truncate(to schemas.LSN) error {
	if to < d.begin {
		return errors.New("the log is cut before its beginning")
	}
	return d.do(func() { d.log, d.synced, d.flushed = d.log[:to], int(to), int(to) })
}

func (d *disk) ReadAt(dst []byte, at schemas.LSN) error {
	if at < d.begin {
		return consensus.ErrPruned
	}
	copy(dst, d.log[at:d.flushed])
	return nil
}

func (d *disk) sync() {
	d.synced = len(d.log)
	for d.flushed < d.synced && d.flushed+int(d.log[d.flushed]) <= d.synced {
		d.flushed += max(int(d.log[d.flushed]), 1)
	}
}

// recover keeps any part of what was not synced, up to its last whole record.
func (d *disk) recover() {
	d.log = d.log[:d.synced+d.rng.IntN(len(d.log)-d.synced+1)]
	d.sync()
	d.log, d.synced = d.log[:d.flushed], d.flushed
}

func (d *disk) snapshot() *disk {
	copied := *d
	copied.log, copied.synced = slices.Clone(d.log[:d.flushed]), d.flushed
	return &copied
}
