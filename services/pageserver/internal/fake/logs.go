package fake

import (
	"context"
	"sync"

	"github.com/pgvarve/varve/schemas"
)

// Logs holds each timeline's committed WAL, as its safekeepers would.
type Logs struct {
	piece int

	mu    sync.Mutex
	logs  map[schemas.TimelineID]log
	grown chan struct{}
}

type log struct {
	start schemas.LSN
	wal   []byte
}

// NewLogs returns Logs that deliver at most piece bytes at a time.
func NewLogs(piece int) *Logs {
	return &Logs{piece: piece, logs: map[schemas.TimelineID]log{}, grown: make(chan struct{})}
}

// Append commits WAL. The first call for a timeline says where its log starts.
func (l *Logs) Append(id schemas.TimelineID, at schemas.LSN, wal []byte) {
	l.mu.Lock()
	defer l.mu.Unlock()
	held, ok := l.logs[id]
	if !ok {
		held.start = at
	}
	l.logs[id] = log{held.start, append(held.wal, wal...)}
	close(l.grown)
	l.grown = make(chan struct{})
}

// Follow is a partition.Follow.
func (l *Logs) Follow(ctx context.Context, ref schemas.TimelineRef, _ schemas.SafekeeperRoute, from schemas.LSN, deliver func(schemas.LSN, []byte) error) error {
	for ctx.Err() == nil {
		l.mu.Lock()
		held, grown := l.logs[ref.Timeline], l.grown
		l.mu.Unlock()
		if from >= held.start+schemas.LSN(len(held.wal)) {
			select {
			case <-grown:
			case <-ctx.Done():
			}
			continue
		}
		wal := held.wal[from-held.start:]
		wal = wal[:min(len(wal), l.piece)]
		if err := deliver(from, wal); err != nil {
			return err
		}
		from += schemas.LSN(len(wal))
	}
	return ctx.Err()
}
