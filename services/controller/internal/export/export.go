// Package export makes, from what the pageservers hold, a data directory that stock
// PostgreSQL starts with no Varve. See schemas.Export for its form.
package export

import (
	"archive/tar"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"strconv"
	"time"

	"github.com/pgvarve/varve/schemas"
	pageserver "github.com/pgvarve/varve/services/pageserver/client"
	"github.com/pgvarve/varve/services/postgres/carried"
	"github.com/pgvarve/varve/services/postgres/conf"
	"github.com/pgvarve/varve/services/postgres/control"
)

const (
	fileBlocks  = 1 << 30 / schemas.PageSize // PostgreSQL keeps a fork in files of 1 GiB.
	batchBlocks = 512
	// patience is how long one read waits for a pageserver that is away.
	patience = time.Minute
)

// Archive is an export that has been found possible, and can be written once.
type Archive struct {
	Superuser string

	pages    *pageserver.Router
	timeline schemas.TimelineID
	stream   io.ReadCloser
	entries  *tar.Reader // Those of the snapshot that follow its description.
	snapshot schemas.Snapshot
	start    control.Start

	out    *tar.Writer
	now    time.Time
	buffer []byte
	room   string // What the snapshot's files call for in postgresql.conf.
}

// Open prepares the export of a timeline at the end of a record.
// The Archive lasts until ctx ends, and must be closed.
func Open(ctx context.Context, pages *pageserver.Router, timeline schemas.TimelineID, at schemas.LSN) (*Archive, error) {
	ctx, giveUp := context.WithCancel(ctx)
	defer time.AfterFunc(patience, giveUp).Stop()
	stream, err := pages.Snapshot(ctx, timeline, at)
	if err != nil {
		return nil, err
	}
	a := &Archive{pages: pages, timeline: timeline, stream: stream, entries: tar.NewReader(stream)}
	if _, err = a.entries.Next(); err == nil {
		err = json.NewDecoder(a.entries).Decode(&a.snapshot)
	}
	if err == nil {
		a.snapshot.Relations = control.ResetUnlogged(a.snapshot.Relations)
		a.start, err = control.CleanStartAt(a.snapshot)
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("cannot read the data directory at %s: %w", at, err), a.Close())
	}
	return a, nil
}

// Close releases the snapshot.
func (a *Archive) Close() error { return a.stream.Close() }

// Write writes the tar. After an error, what it has written has no pg_control.
func (a *Archive) Write(ctx context.Context, w io.Writer) error {
	a.out, a.now, a.buffer = tar.NewWriter(w), time.Now().Truncate(time.Second), make([]byte, batchBlocks*schemas.PageSize)
	relations := func() error { return a.writeRelations(ctx) }
	for _, step := range []func() error{a.writeDescription, a.copySnapshot, a.writeConfiguration, relations, a.writeStart} {
		if err := step(); err != nil {
			return err
		}
	}
	return a.out.Close()
}

func (a *Archive) writeDescription() error {
	description := schemas.Export{LSN: a.snapshot.LSN, PGVersion: a.start.Origin.PGVersion, Superuser: a.Superuser}
	for _, rel := range a.snapshot.Relations {
		description.Bytes += int64(rel.Blocks) * schemas.PageSize
	}
	comment, err := json.Marshal(description)
	if err != nil {
		return err
	}
	return a.out.WriteHeader(&tar.Header{Typeflag: tar.TypeXGlobalHeader, PAXRecords: map[string]string{"comment": string(comment)}})
}

func (a *Archive) copySnapshot() error {
	for {
		header, err := a.entries.Next()
		if errors.Is(err, io.EOF) {
			return nil
		}
		if err == nil {
			err = a.copyEntry(header)
		}
		if err != nil {
			return err
		}
	}
}

func (a *Archive) copyEntry(header *tar.Header) error {
	if header.Typeflag == tar.TypeDir {
		return a.folder(header.Name)
	}
	content, err := io.ReadAll(a.entries)
	if err != nil {
		return err
	}
	switch header.Name {
	case carried.Settings.Path():
		content = conf.ForStock(content)
	case conf.OriginsPath:
		a.room = conf.RoomForOrigins(a.start.Origin.PGVersion, header.Size)
	}
	return a.file(header.Name, content)
}

func (a *Archive) writeConfiguration() error {
	for name, content := range conf.Stock(a.room) {
		if err := a.file(name, content); err != nil {
			return err
		}
	}
	return nil
}

func (a *Archive) writeRelations(ctx context.Context) error {
	for _, rel := range a.snapshot.Relations {
		for first := int64(0); first == 0 || first < int64(rel.Blocks); first += fileBlocks {
			if err := a.writeRelationFile(ctx, rel, first, min(first+fileBlocks, int64(rel.Blocks))); err != nil {
				return fmt.Errorf("%s: %w", rel.Path, err)
			}
		}
	}
	return nil
}

func (a *Archive) writeRelationFile(ctx context.Context, rel schemas.RelationFile, first, end int64) error {
	name := rel.Path
	if first > 0 {
		name += "." + strconv.FormatInt(first/fileBlocks, 10)
	}
	err := a.beginFile(name, (end-first)*schemas.PageSize)
	for block := first; block < end && err == nil; block += batchBlocks {
		err = a.copyPages(ctx, rel.Tag, schemas.BlockNumber(block), a.buffer[:min(end-block, batchBlocks)*schemas.PageSize])
	}
	return err
}

func (a *Archive) copyPages(ctx context.Context, rel schemas.RelTag, first schemas.BlockNumber, pages []byte) error {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	if err := a.pages.ReadPages(ctx, pageserver.PageRequest{Timeline: a.timeline, Rel: rel, First: first, LSN: a.snapshot.LSN}, pages); err != nil {
		return err
	}
	_, err := a.out.Write(pages)
	return err
}

func (a *Archive) writeStart() error {
	err := errors.Join(a.folder("pg_wal/"), a.folder("pg_wal/archive_status/"))
	for _, segment := range a.start.Segments {
		whole := make([]byte, a.start.Origin.SegmentSize)
		copy(whole, segment.Data)
		err = errors.Join(err, a.file("pg_wal/"+segment.Name, whole))
	}
	if err != nil {
		return err
	}
	return a.file(schemas.ExportLastEntry, a.start.Control)
}

func (a *Archive) folder(name string) error {
	return a.out.WriteHeader(&tar.Header{Typeflag: tar.TypeDir, Name: name, Mode: 0o700, ModTime: a.now})
}

func (a *Archive) beginFile(name string, size int64) error {
	return a.out.WriteHeader(&tar.Header{Typeflag: tar.TypeReg, Name: name, Mode: 0o600, Size: size, ModTime: a.now})
}

func (a *Archive) file(name string, content []byte) error {
	if err := a.beginFile(name, int64(len(content))); err != nil {
		return err
	}
	_, err := a.out.Write(content)
	return err
}
