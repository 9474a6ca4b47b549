package endpoint

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"time"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/compute/internal/postmaster"
	"github.com/pgvarve/varve/services/postgres/carried"
	"github.com/pgvarve/varve/services/postgres/control"
	"github.com/pgvarve/varve/services/postgres/wal"
)

const (
	// settingsInterval is how often a failed save is tried again, and how soon an edit
	// that was not made by ALTER SYSTEM is noticed.
	settingsInterval = 5 * time.Second
	appendBytes      = 256 << 10
)

// settings is an instance's postgresql.auto.conf, which PostgreSQL does not log.
type settings struct {
	// initial is what the file holds when clients are admitted: what the log has, or
	// what the last instance could not save.
	initial []byte
	// setAside, if set, is why PostgreSQL starts with none of them. The user's file comes
	// back once it has started, so that ALTER SYSTEM can mend it.
	setAside error
	// logged is what the log has, or nil after a save that may or may not have reached
	// it. Only keepSettings uses it while that runs.
	logged []byte
	// asks takes a channel, which is closed once the file has been looked at again.
	asks    chan chan struct{}
	serving chan struct{} // Closed when the file has become the user's.
}

// loadSettings returns those that PostgreSQL starts with.
func (in *instance) loadSettings() (effective []byte, err error) {
	s := &in.settings
	if s.logged, err = in.readSettings(); err != nil {
		return nil, err
	}
	if s.initial == nil {
		s.initial = s.logged
	}
	if len(s.initial) == 0 {
		s.setAside = nil
	}
	if s.setAside == nil {
		effective = s.initial
	}
	return effective, postmaster.WriteSettings(in.home, effective)
}

// readSettings never returns nil without an error.
func (in *instance) readSettings() ([]byte, error) {
	content, err := postmaster.ReadFile(in.home, carried.Settings.Path())
	if errors.Is(err, fs.ErrNotExist) {
		return []byte{}, nil
	}
	return content, err
}

// unsavedSettings returns nil if the log has the file as it is.
func (in *instance) unsavedSettings() ([]byte, error) {
	content, err := in.readSettings()
	if err != nil || in.settings.logged != nil && bytes.Equal(content, in.settings.logged) {
		return nil, err
	}
	return content, nil
}

// handOverSettings follows the admission of clients.
func (in *instance) handOverSettings() error {
	if in.settings.setAside != nil {
		if err := postmaster.WriteSettings(in.home, in.settings.initial); err != nil {
			return err
		}
	}
	close(in.settings.serving)
	in.watchers.Go(in.keepSettings)
	return nil
}

func (s *settings) isServing() bool {
	select {
	case <-s.serving:
		return true
	default:
		return false
	}
}

func (s *settings) notice() string {
	if s.setAside == nil {
		return ""
	}
	return "PostgreSQL did not start with the settings of ALTER SYSTEM, and runs without them: " +
		"mend them with ALTER SYSTEM, then stop and start the endpoint. The failure: " + s.setAside.Error()
}

// keepSettings puts each new version of the file into the log.
func (in *instance) keepSettings() {
	renamed := make(chan struct{}, 1)
	if stop, err := watchRenames(in.home.Path(postmaster.DataDir), renamed); err != nil {
		in.logger.Warn("ALTER SYSTEM will be noticed late; raise the limits in fs.inotify", "error", err, "within", settingsInterval)
	} else {
		defer stop()
	}
	ticker := time.NewTicker(settingsInterval)
	defer ticker.Stop()
	for asker := make(chan struct{}); ; {
		if err := in.saveSettings(); err != nil && in.life.Err() == nil {
			in.logger.Warn("cannot save the settings of ALTER SYSTEM yet", "error", err)
		}
		close(asker)
		asker = make(chan struct{})
		select {
		case asker = <-in.settings.asks:
		case <-renamed:
		case <-ticker.C:
		case <-in.life.Done():
			return
		}
	}
}

func (in *instance) saveSettings() error {
	content, err := in.unsavedSettings()
	if content == nil {
		return err
	}
	in.settings.logged = nil
	if err = in.server.Emit(in.life, in.spec.Superuser, carried.Seal(in.nonce, carried.Files{carried.Settings: content})); err == nil {
		in.settings.logged = content
	}
	return err
}

// awaitSettings lets each ALTER SYSTEM that has returned reach the quorum.
func (in *instance) awaitSettings(ctx context.Context) {
	if !in.settings.isServing() {
		return
	}
	looked := make(chan struct{})
	for ask := in.settings.asks; ; ask = nil {
		select {
		case ask <- looked:
			continue
		case <-looked:
		case <-in.life.Done():
		case <-ctx.Done():
		}
		return
	}
}

// saveLastFiles runs when PostgreSQL has ended. If it shut down cleanly, and the quorum
// has its checkpoint, one more record carries what it left. Else the statistics are lost
// as in any crash, and in.settings.initial passes unsaved settings to the next instance.
func (in *instance) saveLastFiles() error {
	if !in.settings.isServing() {
		return nil
	}
	unsaved, err := in.unsavedSettings()
	in.settings.initial = unsaved
	image, _ := postmaster.ReadFile(in.home, "global/pg_control") // Parse refuses none.
	last, unreadable := control.Parse(image)
	if unreadable != nil || !last.CleanlyStopped() || last.CheckpointEnd() != in.proposer.Committed() {
		return errors.Join(err, unreadable)
	}
	files := carried.Files{}
	if unsaved != nil {
		files[carried.Settings] = unsaved
	}
	for _, file := range []carried.File{carried.Statistics, carried.Statements} {
		if content, failure := postmaster.ReadFile(in.home, file.Path()); failure == nil {
			files[file] = content
		} else if !errors.Is(failure, fs.ErrNotExist) {
			err = errors.Join(err, failure)
		}
	}
	return errors.Join(err, in.appendMessage(last.CheckpointAt, carried.Seal(in.nonce, files)))
}

// appendMessage commits a record after the one that starts at previous, and ends the log.
func (in *instance) appendMessage(previous schemas.LSN, message []byte) error {
	ctx, cancel := in.env.whileStopping(context.Background())
	defer cancel()
	origin := in.origin
	origin.Start = in.proposer.Committed()
	end := origin.Start
	for piece := range slices.Chunk(wal.AppendRecord(nil, origin, previous, wal.RmgrLogicalMessage, 0, carried.RecordData(message)), appendBytes) {
		if err := in.proposer.Append(ctx, end, piece); err != nil {
			return err
		}
		end += schemas.LSN(len(piece))
	}
	for in.proposer.Committed() < end {
		select {
		case <-time.After(wantPoll):
		case <-in.proposer.Done():
			return in.proposer.Err()
		case <-ctx.Done():
			return fmt.Errorf("no quorum has taken the record that ends at %s: %w", end, ctx.Err())
		}
	}
	return nil
}
