package safekeeper

import (
	"context"
	"time"

	"github.com/pgvarve/varve/schemas/wire"
	"github.com/pgvarve/varve/services/safekeeper/internal/consensus"
	"github.com/pgvarve/varve/services/safekeeper/internal/protocol"
)

// maxBatchBytes keeps acknowledgements coming while WAL arrives without a pause.
const maxBatchBytes = 1 << 20

// batch is the Appends that have not been answered.
type batch struct {
	open   bool
	header consensus.Header
	bytes  int
}

// receive serves one proposer. A single goroutine reads, writes, syncs and replies,
// and whatever arrives during one sync makes up the next batch.
func (s *server) receive(ctx context.Context, conn *wire.Conn, t *timeline) error {
	t.countProposer(1)
	defer t.countProposer(-1)
	var pending batch
	var out []byte
	for {
		m, err := protocol.ReadMessage(conn.Frames)
		if err != nil {
			return err
		}
		reply, err := t.step(m)
		if err != nil {
			return err
		}
		if reply.Kind == consensus.Fetched && len(reply.WAL) == 0 {
			s.recall(t, m.At)
		}
		if reply.Kind == 0 {
			pending = batch{open: true, header: m.Header, bytes: pending.bytes + len(m.WAL)}
		} else {
			out = protocol.AppendMessage(out, &reply)
		}
		if pending.open && (conn.Frames.Buffered() == 0 || pending.bytes >= maxBatchBytes) {
			if reply, err = s.finish(ctx, t, pending); err != nil {
				return err
			}
			out, pending = protocol.AppendMessage(out, &reply), batch{}
		}
		if len(out) > 0 {
			if _, err := conn.Write(out); err != nil {
				return err
			}
			out = out[:0]
		}
	}
}

func (s *server) finish(ctx context.Context, t *timeline, b batch) (consensus.Message, error) {
	began := time.Now()
	ack, err := t.acknowledge(b.header)
	if b.bytes > 0 {
		s.metrics.syncTime.Record(ctx, time.Since(began).Seconds())
		s.metrics.received.Add(ctx, int64(b.bytes))
	}
	return ack, err
}
