package pgdata

import (
	"context"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pageserver/internal/kv"
)

// Keyspace returns a set that holds every key which exists at lsn. Of the record index
// it keeps what RecordAt needs from oldest on, which is a record's end. Cluster keys,
// and kinds that it does not know, are all kept.
func Keyspace(ctx context.Context, r kv.Reader, share kv.Share, lsn, oldest schemas.LSN) (kv.Keyspace, error) {
	c := &census{ctx: ctx, store: r, lsn: lsn}
	c.add(firstKey(kindCluster), firstKey(kindCluster+1))
	c.add(recordsKey(chunkOf(oldest)), firstKey(kindRecords+1))
	c.add(firstKey(kindTwoPhase+1), schemas.MaxKey())
	for id := range c.table(databasesKey).all() {
		c.database(databaseByID(id), share)
	}
	if share.Index == 0 {
		c.cluster()
	}
	if c.err != nil {
		return nil, c.err
	}
	return kv.Union(c.ranges), nil
}

// census keeps its first failure.
type census struct {
	ctx    context.Context
	store  kv.Reader
	lsn    schemas.LSN
	ranges []kv.KeyRange
	err    error
}

func firstKey(kind schemas.KeyKind) schemas.Key { return schemas.NewKey(kind, schemas.RelTag{}, 0) }

func (c *census) add(start, end schemas.Key) {
	c.ranges = append(c.ranges, kv.KeyRange{Start: start, End: end})
}

func (c *census) addKey(key schemas.Key) { c.add(key, key.Next()) }

func (c *census) table(key schemas.Key) (t table) {
	if c.err == nil {
		t, c.err = readTable(c.ctx, c.store, key, c.lsn)
	}
	return t
}

func (c *census) database(db database, share kv.Share) {
	c.addKey(db.key(kindDirectory))
	c.addKey(db.key(kindRelMap))
	for id, blocks := range c.table(db.key(kindDirectory)).all() {
		rel := db.fork(id)
		c.addKey(sizeKey(rel))
		for first := uint64(0); first < uint64(blocks); first += schemas.StripeBlocks {
			if end := min(first+schemas.StripeBlocks, uint64(blocks)); share.Owns(rel, schemas.BlockNumber(first)) {
				c.add(pageKey(rel, schemas.BlockNumber(first)), pageKey(rel, schemas.BlockNumber(end)))
			}
		}
	}
}

func (c *census) cluster() {
	for s := range slruCount {
		for segment, pages := range c.table(s.segmentsKey()).all() {
			first := uint32(segment) * pagesPerSegment
			c.add(s.pageKey(first), s.pageKey(first+pages))
		}
	}
	for xid := range c.table(preparedKey).all() {
		c.addKey(twoPhaseKey(uint32(xid)))
	}
}
