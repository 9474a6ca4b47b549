package follow

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"

	"golang.org/x/sync/errgroup"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/compute/client"
	pageserver "github.com/pgvarve/varve/services/pageserver/client"
)

// copyFiles has every partition commit the data directory. It makes one attempt: a second
// backup would differ, so it needs a timeline that no partition has heard of.
func (j *job) copyFiles(ctx context.Context, spec schemas.ImportSpec) error {
	if spec.Origin.Start != 0 {
		return schemas.Errorf(schemas.CodeStale, "the files of timeline %s have been stored already", j.ref)
	}
	var copied client.Copied
	origins, err := j.toPartitions(ctx, spec, func(ctx context.Context, out io.Writer) (err error) {
		r := j.env.newRelay(out, spec.Origin.PGVersion, func(bytes int64) {
			j.update(func() { j.status.Progress.Done += bytes })
		})
		if spec.Source == nil {
			copied, err = j.relayUpload(ctx, r)
		} else {
			copied, err = j.relayBackup(ctx, *spec.Source, r)
		}
		return err
	})
	if err != nil {
		return err
	}
	for _, origin := range origins {
		if origin != copied.Origin {
			return schemas.Errorf(schemas.CodeUnavailable, "a partition holds an earlier copy, from %s: the files must be copied again", origin.Start)
		}
	}
	j.update(func() { j.status.Copied = &copied })
	return nil
}

// toPartitions sends what write makes to all partitions at once, at the pace of the slowest.
func (j *job) toPartitions(ctx context.Context, spec schemas.ImportSpec, write func(context.Context, io.Writer) error) ([]schemas.LogOrigin, error) {
	group, ctx := errgroup.WithContext(ctx)
	origins := make([]schemas.LogOrigin, len(spec.Pageservers.Partitions))
	var sinks []io.Writer
	var closers []io.Closer
	for i, p := range spec.Pageservers.Partitions {
		archive, sink := io.Pipe()
		sinks, closers = append(sinks, sink), append(closers, sink)
		// A tar that is cut between two files must not pass for a whole one.
		defer context.AfterFunc(ctx, func() { sink.CloseWithError(context.Cause(ctx)) })()
		group.Go(func() (err error) {
			options := pageserver.ImportOptions{Ballot: p.Ballot, Name: schemas.MainBranch, Safekeepers: spec.Safekeepers}
			ref := schemas.PartitionRef{Tenant: j.ref.Tenant, Index: p.Index}
			origins[i], err = pageserver.New(p.Node, j.env.Token).Import(ctx, ref, j.ref.Timeline, options, archive)
			if code := schemas.CodeOf(err); err != nil && code != schemas.CodeInvalid && code != schemas.CodeBroken {
				return schemas.Errorf(schemas.CodeUnavailable, "pageserver %d: %w", p.Node.ID, err) // It may have been replaced.
			}
			return err
		})
	}
	group.Go(func() error {
		out := bufio.NewWriterSize(io.MultiWriter(sinks...), copyBytes)
		err := write(ctx, out)
		if err == nil {
			err = out.Flush()
		}
		if errors.Is(err, io.ErrClosedPipe) { // That partition's own error says more.
			<-ctx.Done()
		}
		for _, sink := range closers {
			if err == nil {
				err = sink.Close()
			}
		}
		return err
	})
	return origins, group.Wait()
}

func (j *job) relayUpload(ctx context.Context, r *relay) (copied client.Copied, err error) {
	upload, err := j.awaitUpload(ctx)
	if err != nil {
		return copied, err
	}
	if err = r.addArchive(ctx, "", upload); err == nil {
		_, err = io.Copy(io.Discard, upload) // It fails if the upload broke off.
	}
	if err != nil {
		return copied, fmt.Errorf("cannot store the upload: %w", err)
	}
	return r.finish(ctx, "")
}

func (j *job) relayBackup(ctx context.Context, source schemas.Source, r *relay) (copied client.Copied, err error) {
	s, err := j.env.connect(ctx, source, physical)
	if err != nil {
		return copied, err
	}
	defer s.close()
	defer context.AfterFunc(ctx, func() { _ = s.Conn().Close() })()
	if r.shown, err = s.settings(ctx); err != nil {
		return copied, err
	}
	// That of an earlier attempt holds WAL that is of no use now, or has lost some.
	if err := s.dropSlot(ctx, j.slot()); err != nil {
		return copied, err
	}
	if err := s.createSlot(ctx, j.slot(), ""); err != nil {
		return copied, err
	}
	lineage, err := j.relayArchives(ctx, s, r)
	if err != nil {
		return copied, err
	}
	copied, err = r.finish(ctx, source.Database)
	copied.Lineage = lineage
	return copied, err
}

func (j *job) relayArchives(ctx context.Context, s *server, r *relay) (schemas.Lineage, error) {
	b, err := s.beginBackup()
	if err != nil {
		return nil, err
	}
	j.update(func() { j.status.Progress.Total = b.bytes })
	if err := r.addBackup(schemas.Backup{Start: b.start.lsn}); err != nil {
		return nil, err
	}
	end, err := b.relayTo(ctx, r)
	if err != nil {
		return nil, err
	}
	id, err := s.identify(ctx)
	if err != nil {
		return nil, err
	}
	if id.lineage.At(b.start.lsn) != b.start.timeline {
		return nil, schemas.Errorf(schemas.CodeUnavailable, "the source has left timeline %d, on which the backup began: the files must be copied again", b.start.timeline)
	}
	return id.lineage, r.addBackup(schemas.Backup{Start: b.start.lsn, End: end.lsn})
}
