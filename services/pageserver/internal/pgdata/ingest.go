package pgdata

import (
	"context"
	"errors"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pageserver/internal/kv"
	"github.com/pgvarve/varve/services/postgres/wal"
)

var (
	errUnsupported = errors.New("this release of Varve cannot store such a record; branch from an LSN before it")
	errMalformed   = errors.New("its data is malformed; branch from an LSN before it")
)

func refuse(rec *wal.Record, cause error) error {
	return schemas.Errorf(schemas.CodeBroken, "cannot ingest the %s record at %s: %w", rec.Name(), rec.Start, cause)
}

// output is the store as the handlers of records see it. The first failure sticks and
// later puts do nothing, so that handlers need not check each step.
type output struct {
	ctx   context.Context // Of the call in progress.
	store kv.Writer
	lsn   schemas.LSN // What puts are stamped with, and reads are made at.
	puts  uint64
	err   error
	small [64]byte // Room to encode one short value.
}

func (o *output) put(key schemas.Key, kind kv.Kind, data []byte) {
	if o.err == nil {
		o.puts++
		o.err = o.store.Put(key, kv.Version{LSN: o.lsn, Kind: kind, Data: data})
	}
}

func (o *output) fail(err error) {
	if o.err == nil {
		o.err = err
	}
}

// Ingest turns one timeline's WAL into versions of keys. It does no redo. All that it
// holds in memory is in the store too, so a new one can take over at any record's end.
type Ingest struct {
	out       output
	share     kv.Share
	checksums bool
	backupEnd schemas.LSN // Before it, imported pages can be newer than the log.
	decoder   *wal.Decoder
	done      schemas.LSN // The end of the last record that is both put and indexed.
	records   recordIndex
	clock     clock

	databases   *liveTable
	directories map[database]*liveTable // A cache.
	cachedBytes int                     // Of the directories, as they were when loaded.
	pages       pageScratch
	freeSpace   freeSpaceCache

	cluster *cluster // nil outside partition 0.
}

// cluster is the state that only partition 0 keeps.
type cluster struct {
	counters       counters
	storedCounters counters
	tablespaces    *liveTable
	prepared       *liveTable
	origins        origins
	slrus          [slruCount]slruWriter
}

// NewIngest returns an Ingest for the WAL that follows from, which is a record's end.
// The store must hold all up to from, and nothing later.
func NewIngest(ctx context.Context, store kv.Writer, share kv.Share, origin schemas.LogOrigin, from schemas.LSN) (*Ingest, error) {
	file, err := readControl(ctx, store, from)
	if err != nil {
		return nil, err
	}
	if own := file.Origin(origin.Start); own != origin {
		return nil, schemas.Errorf(schemas.CodeInvalid, "the log %+v is not that of the stored cluster, %+v: check the timeline's id", origin, own)
	}
	in := &Ingest{
		out:         output{ctx: ctx, store: store, lsn: from},
		share:       share,
		checksums:   file.ChecksumVersion != 0,
		backupEnd:   file.ConsistentAt(),
		decoder:     wal.NewDecoder(origin, from),
		done:        from,
		directories: map[database]*liveTable{},
	}
	in.clock = in.out.loadClock(share.Index == 0)
	in.databases = in.out.loadTable(databasesKey)
	if share.Index == 0 {
		in.records, in.cluster = in.out.loadRecordIndex(), in.out.loadCluster()
	} else {
		in.records.elsewhere = true
	}
	if in.out.err != nil {
		return nil, in.out.err
	}
	return in, nil
}

func (o *output) loadCluster() *cluster {
	stored, err := readCounters(o.ctx, o.store, o.lsn)
	o.fail(err)
	c := &cluster{counters: stored, storedCounters: stored, tablespaces: o.loadTable(tablespacesKey), prepared: o.loadTable(preparedKey)}
	c.origins, err = readOrigins(o.ctx, o.store, o.lsn)
	o.fail(err)
	for s := range slruCount {
		c.slrus[s] = slruWriter{slru: s, out: o, segments: o.loadTable(s.segmentsKey())}
	}
	return c
}

// Feed takes the next bytes of WAL, which may stop anywhere, and does not keep them.
// It returns the LSN up to which the store is whole, also with an error.
//
// After an error every call fails. A record that cannot be stored (CodeBroken) leaves
// nothing above that LSN. A failure of the store itself may, and those versions must
// be discarded before a new Ingest goes on from there.
func (in *Ingest) Feed(ctx context.Context, data []byte) (schemas.LSN, error) {
	if in.out.err != nil {
		return in.done, in.out.err
	}
	in.out.ctx = ctx
	in.decoder.Feed(data)
	for in.out.err == nil {
		rec, err := in.decoder.Next()
		if rec == nil {
			in.flushRecords()
			in.out.fail(err)
			break
		}
		in.ingest(rec)
	}
	return in.done, in.out.err
}

func (in *Ingest) flushRecords() {
	if in.records.flush(&in.out); in.out.err == nil {
		in.done = in.out.lsn
	}
}

func (in *Ingest) ingest(rec *wal.Record) {
	if chunk := chunkOf(rec.End); chunk != in.records.chunk {
		in.flushRecords()
		in.records.chunk, in.records.stored = chunk, false
	}
	previous, puts := in.out.lsn, in.out.puts
	in.out.lsn = rec.End
	if len(rec.Blocks) > 0 {
		in.out.fail(in.changePages(rec))
	} else if err := in.dispatch(rec); err != nil {
		in.out.fail(refuse(rec, err))
	}
	in.clock.advance(&in.out, rec, previous)
	if c := in.cluster; c != nil {
		if c.counters.useXID(rec.XID); c.counters != c.storedCounters {
			c.storedCounters = c.counters
			in.out.put(countersKey, kv.Image, c.counters.append(in.out.small[:0]))
		}
	}
	switch failure := in.out.err; {
	case failure == nil:
		in.records.pending = appendRecordEntry(in.records.pending, rec.Start, rec.End)
	case in.out.puts == puts: // It left no trace, so the records before it can still count.
		in.out.lsn, in.out.err = previous, nil
		in.flushRecords()
		in.out.err = failure
	}
}

// dispatch handles a record that names no page, and returns what is wrong with it.
// Handlers find that out before their first put, and in every partition alike. The
// store's failures go to in.out.
func (in *Ingest) dispatch(rec *wal.Record) error {
	switch rec.Rmgr {
	case wal.RmgrXLOG:
		return in.xlog(rec)
	case wal.RmgrTransaction:
		return in.transaction(rec)
	case wal.RmgrStorage:
		return in.storage(rec)
	case wal.RmgrCLOG:
		return in.commitLog(rec)
	case wal.RmgrDatabase:
		return in.database(rec)
	case wal.RmgrTablespace:
		return in.tablespace(rec)
	case wal.RmgrMultiXact:
		return in.multiXact(rec)
	case wal.RmgrRelMap:
		return in.relMap(rec)
	case wal.RmgrCommitTs:
		return in.commitTime(rec)
	case wal.RmgrReplicationOrigin:
		return in.replicationOrigin(rec)
	case wal.RmgrLogicalMessage:
		return in.logicalMessage(rec)
	}
	if !changesNothing(rec) {
		return errUnsupported
	}
	return nil
}
