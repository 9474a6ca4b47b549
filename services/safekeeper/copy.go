package safekeeper

import (
	"context"
	"errors"
	"log/slog"
	"time"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/schemas/wire"
	"github.com/pgvarve/varve/services/safekeeper/internal/consensus"
	"github.com/pgvarve/varve/services/safekeeper/internal/protocol"
	"github.com/pgvarve/varve/services/safekeeper/internal/walstore"
)

var errReplaced = schemas.Errorf(schemas.CodeUnavailable, "the safekeeper has replaced its copy of the timeline by a newer one: connect again")

// transfer is one attempt to copy a timeline from one donor.
type transfer struct {
	ref  schemas.TimelineRef
	conf schemas.Configuration

	// Of the copy that was here at the start, if there was one. Its segments from oldest
	// to from are committed and on disk, so they need not be fetched.
	held                 *timeline
	oldest, from, commit schemas.LSN

	snapshot protocol.Snapshot
}

func (s *server) copyFrom(ctx context.Context, ref schemas.TimelineRef, conf schemas.Configuration, donor schemas.Node) error {
	x := transfer{ref: ref, conf: conf}
	t, err := s.timelines.get(ref)
	if err != nil && schemas.CodeOf(err) != schemas.CodeNotFound {
		return err
	}
	if t != nil {
		c := t.pin(0)
		defer c.close()
		v := t.look()
		x.held, x.oldest, x.from, x.commit = t, v.Oldest, v.Oldest, v.commit
		if v.Local == v.Oldest {
			x.from = walstore.Floor(t.origin, v.commit)
		}
	}
	conn, err := wire.Dial(ctx, donor.Data, protocol.WAL, s.config.Token)
	if err != nil {
		return err
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	if err := send(conn, protocol.AppendOpen(nil, protocol.Open{Purpose: protocol.Copy, Node: donor.ID, Timeline: ref, From: x.from})); err != nil {
		return err
	}
	// An evicted donor first has to fetch its WAL back.
	deadline := conn.SetReadDeadline(time.Now().Add(storeTimeout))
	if x.snapshot, err = protocol.ReadSnapshot(conn.Frames); err != nil || deadline != nil {
		return donorFailure(donor, errors.Join(err, deadline))
	}
	if wanted, err := s.timelines.install(x, nil); err != nil || !wanted {
		return err
	}
	draft, err := s.timelines.store.NewDraft(ref, x.snapshot.Origin, x.snapshot.From)
	if err != nil {
		return err
	}
	defer draft.Discard()
	if err := x.fill(draft, conn); err != nil {
		return donorFailure(donor, err)
	}
	installed, err := s.timelines.install(x, draft)
	if installed && err == nil {
		_, err = s.timelines.get(ref) // Upkeep knows only of what is open.
		s.metrics.pulled.Add(ctx, int64(x.snapshot.Flush-x.snapshot.From))
		slog.Info("Pulled a timeline", "timeline", ref, "donor", donor.ID, "from", x.snapshot.From, "to", x.snapshot.Flush)
	}
	return err
}

// donorFailure keeps a donor's code from being taken for the target's.
func donorFailure(donor schemas.Node, err error) error {
	return schemas.Errorf(schemas.CodeUnavailable, "cannot copy from safekeeper %d: %w", donor.ID, err)
}

func (x transfer) fill(draft *walstore.Draft, conn *wire.Conn) error {
	if x.held != nil && x.snapshot.From == x.from {
		if err := x.held.onDisk(func() error { return draft.Inherit(x.oldest) }); err != nil {
			return err
		}
	}
	for draft.End() < x.snapshot.Flush {
		deadline := conn.SetReadDeadline(time.Now().Add(stallLimit))
		wal, err := protocol.ReadPiece(conn.Frames)
		if err = errors.Join(err, deadline); err == nil {
			err = draft.Write(wal)
		}
		if err != nil {
			return err
		}
	}
	return draft.Seal(max(x.commit, x.snapshot.State.Commit))
}

// install reports whether the donor's copy is to replace what is here. With a draft of
// it, it does replace it, in the same step.
func (r *registry) install(x transfer, draft *walstore.Draft) (replace bool, err error) {
	err = r.exclusively(x.ref, func(t *timeline) error {
		tombstone, err := r.store.CheckTombstone(x.ref, x.conf)
		if err != nil {
			return err
		}
		if t == nil { // A copy that is on the disk but not open must not pass for none.
			if t, err = r.load(x.ref); err != nil && schemas.CodeOf(err) != schemas.CodeNotFound {
				return err
			}
		}
		if t != x.held {
			return schemas.Errorf(schemas.CodeUnavailable, "timeline %s was created or removed here during the pull: pull again", x.ref)
		}
		pull, horizon := consensus.Pull{Node: r.node, Conf: x.conf, Tombstone: tombstone}, x.snapshot.Horizon
		if t == nil {
			state, _, err := pull.Install(x.snapshot.Copy)
			if replace = true; err != nil || draft == nil {
				return err
			}
			return draft.Install(state, horizon)
		}
		return t.locked(func() error {
			if err := errors.Join(checkOrigin(x.ref, t.origin, x.snapshot.Origin), t.Sync()); err != nil {
				return err
			}
			held := t.acceptor.Copy()
			pull.Held = &held
			var state consensus.State
			if state, replace, err = pull.Install(x.snapshot.Copy); err == nil && !replace {
				err = t.acceptor.Learn(x.snapshot.Copy)
			}
			if err != nil || !replace || draft == nil {
				return err
			}
			t.retire(errReplaced)
			r.forget(x.ref)
			return draft.Install(state, max(horizon, t.look().horizon))
		})
	})
	return replace, err
}
