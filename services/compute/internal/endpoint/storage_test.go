package endpoint

import (
	"archive/tar"
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"sync"

	"github.com/pgvarve/varve/schemas"
	pageserver "github.com/pgvarve/varve/services/pageserver/client"
	"github.com/pgvarve/varve/services/postgres/control"
	"github.com/pgvarve/varve/services/postgres/wal"
)

// cluster stands in for the pageservers. It serves what initdb made, and ingests nothing.
type cluster struct {
	dir      string
	origin   schemas.LogOrigin
	snapshot []byte
	paths    map[schemas.RelTag]string
}

var (
	relationPath = regexp.MustCompile(`^(?:global|base/(\d+))/(\d+)(_fsm|_vm)?$`)
	forks        = map[string]schemas.Fork{"_fsm": schemas.ForkFreeSpace, "_vm": schemas.ForkVisibility}
)

func loadCluster(dir string) (*cluster, error) {
	image, err := os.ReadFile(filepath.Join(dir, "global", "pg_control"))
	if err != nil {
		return nil, err
	}
	file, err := control.Parse(image)
	if err != nil {
		return nil, err
	}
	c := &cluster{dir: dir, origin: file.Origin(file.CheckpointEnd()), paths: map[schemas.RelTag]string{}}
	snapshot := schemas.Snapshot{LSN: c.origin.Start, LastRecord: file.CheckpointAt, Control: image}
	var entries, whole bytes.Buffer
	rest := tar.NewWriter(&entries)
	err = fs.WalkDir(os.DirFS(dir), ".", func(path string, entry fs.DirEntry, err error) error {
		if err != nil || path == "." || path == "global/pg_control" || strings.HasPrefix(path, "pg_wal") || strings.HasSuffix(path, ".conf") {
			return err
		}
		if entry.IsDir() {
			return rest.WriteHeader(&tar.Header{Typeflag: tar.TypeDir, Name: path})
		}
		content, err := os.ReadFile(filepath.Join(dir, path))
		if tag, ok := parseRelation(path); ok {
			c.paths[tag] = path
			blocks := schemas.BlockNumber(len(content) / schemas.PageSize)
			snapshot.Relations = append(snapshot.Relations, schemas.RelationFile{Tag: tag, Path: path, Blocks: blocks})
			return err
		}
		return errors.Join(err, addFile(rest, path, content))
	})
	description, errJSON := json.Marshal(snapshot)
	err = errors.Join(err, errJSON, rest.Close(), addFile(tar.NewWriter(&whole), schemas.SnapshotEntry, description))
	c.snapshot = append(whole.Bytes(), entries.Bytes()...)
	return c, err
}

func addFile(w *tar.Writer, name string, content []byte) error {
	errHeader := w.WriteHeader(&tar.Header{Name: name, Size: int64(len(content))})
	_, err := w.Write(content)
	return errors.Join(errHeader, err, w.Flush())
}

func parseRelation(path string) (schemas.RelTag, bool) {
	match := relationPath.FindStringSubmatch(path)
	if match == nil {
		return schemas.RelTag{}, false
	}
	database, _ := strconv.Atoi(match[1])
	relation, _ := strconv.Atoi(match[2])
	return schemas.RelTag{Database: schemas.OID(database), Relation: schemas.OID(relation), Fork: forks[match[3]]}, true
}

func (c *cluster) ReadPages(_ context.Context, request pageserver.PageRequest, dst []byte) error {
	if request.NotModifiedSince != c.origin.Start || request.LSN < c.origin.Start {
		return schemas.Errorf(schemas.CodeInvalid, "a read at the wrong LSN: %+v", request)
	}
	file, err := os.Open(filepath.Join(c.dir, c.paths[request.Rel]))
	if err != nil {
		return err
	}
	defer file.Close()
	_, err = file.ReadAt(dst, int64(request.First)*schemas.PageSize)
	return err
}

// Hold has nothing to do, for this storage collects no garbage.
func (c *cluster) Hold(context.Context, schemas.TimelineID, func() schemas.LSN) {}

func (c *cluster) Snapshot(context.Context, schemas.TimelineID, schemas.LSN) (io.ReadCloser, error) {
	return io.NopCloser(bytes.NewReader(c.snapshot)), nil
}

func (c *cluster) Close() {}

// quorum stands in for the safekeepers. Every term starts at the cluster's origin.
type quorum struct {
	origin schemas.LogOrigin

	mu      sync.Mutex
	terms   []*term
	away    bool // Elections wait, and WAL is taken but not committed.
	full    bool // Append blocks.
	changed chan struct{}
}

// term is a Proposer that checks every record it is given.
type term struct {
	route          schemas.SafekeeperRoute
	quorum         *quorum
	onCommit       func(schemas.LSN)
	done           chan struct{}
	scanner        *wal.Scanner
	end, committed schemas.LSN
	err            error
}

// set changes the quorum, and commits what can now be committed.
func (q *quorum) set(change func()) {
	q.mu.Lock()
	defer q.mu.Unlock()
	change()
	if n := len(q.terms); n > 0 && !q.away && q.terms[n-1].err == nil {
		t := q.terms[n-1]
		t.committed = t.scanner.Boundary()
		t.onCommit(t.committed)
	}
	close(q.changed)
	q.changed = make(chan struct{})
}

func (q *quorum) await(ctx context.Context, ready func() bool) error {
	for {
		q.mu.Lock()
		ok, changed := ready(), q.changed
		q.mu.Unlock()
		if ok {
			return nil
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return schemas.Errorf(schemas.CodeUnavailable, "no quorum: %w", ctx.Err())
		}
	}
}

func read[T any](q *quorum, get func() T) T {
	q.mu.Lock()
	defer q.mu.Unlock()
	return get()
}

func (q *quorum) elections() int { return read(q, func() int { return len(q.terms) }) }

func (q *quorum) elect(ctx context.Context, _ schemas.TimelineRef, route schemas.SafekeeperRoute, onCommit func(schemas.LSN)) (Proposer, error) {
	if err := q.await(ctx, func() bool { return !q.away }); err != nil {
		return nil, err
	}
	t := &term{
		quorum: q, route: route, onCommit: onCommit, done: make(chan struct{}), end: q.origin.Start,
		scanner: wal.NewScanner(q.origin.Start, q.origin.SegmentSize),
	}
	q.set(func() {
		for _, earlier := range q.terms {
			earlier.finish(schemas.Errorf(schemas.CodeStale, "deposed"))
		}
		q.terms = append(q.terms, t)
	})
	return t, nil
}

func (t *term) finish(err error) {
	if t.err == nil {
		t.err = err
		close(t.done)
	}
}

func (t *term) Append(ctx context.Context, at schemas.LSN, data []byte) (err error) {
	if err := t.quorum.await(ctx, func() bool { return !t.quorum.full }); err != nil {
		return err
	}
	t.quorum.set(func() {
		if err = t.err; err == nil && (at != t.end || t.scanner.Feed(data) != nil) {
			err = schemas.Errorf(schemas.CodeBroken, "the WAL at %s does not continue the log, which ends at %s", at, t.end)
		}
		t.end += schemas.LSN(len(data))
	})
	return err
}

func (t *term) Head(context.Context) (schemas.LSN, error) { return t.Committed(), t.Err() }

func (t *term) SetRoute(route schemas.SafekeeperRoute) error {
	t.quorum.set(func() { t.route = route })
	return nil
}

func (t *term) Start() schemas.LSN { return t.quorum.origin.Start }
func (t *term) Committed() schemas.LSN {
	return read(t.quorum, func() schemas.LSN { return t.committed })
}
func (t *term) Done() <-chan struct{} { return t.done }
func (t *term) Err() error            { return read(t.quorum, func() error { return t.err }) }

func (t *term) Close() {
	t.quorum.set(func() { t.finish(schemas.Errorf(schemas.CodeUnavailable, "closed")) })
}
