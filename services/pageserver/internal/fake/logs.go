package fake

import (
	"context"
	"sync"

	"github.com/pgvarve/varve/schemas"
	safekeeper "github.com/pgvarve/varve/services/safekeeper/client"
)

// Logs holds each timeline's committed WAL, as its safekeepers would.
type Logs struct {
	piece int

	mu         sync.Mutex
	logs       map[schemas.TimelineID]log
	grown      chan struct{}
	generation schemas.Generation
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

// Require has the logs refuse every route of a lower generation.
func (l *Logs) Require(generation schemas.Generation) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.generation = generation
}

// Follow is a partition.Follow.
func (l *Logs) Follow(ctx context.Context, source safekeeper.FollowConfig, deliver func(schemas.LSN, []byte) error) error {
	for from := source.From; ctx.Err() == nil; {
		l.mu.Lock()
		held, grown, generation := l.logs[source.Timeline.Timeline], l.grown, l.generation
		l.mu.Unlock()
		if source.Route.Generation < generation {
			return schemas.Errorf(schemas.CodeInvalid, "these safekeepers have left")
		}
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
