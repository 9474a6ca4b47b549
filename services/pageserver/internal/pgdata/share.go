package pgdata

import (
	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pageserver/internal/kv"
)

// Keeps reports whether a key belongs in a partition. One that all partitions keep is
// stored once for each, so none of those may change with every record or every commit.
func Keeps(share kv.Share, key schemas.Key) bool {
	switch key.Kind() {
	case schemas.KindPage:
		return share.Owns(key.Rel(), key.Block())
	case kindSize, kindDirectory:
		return true
	}
	return share.Index == 0 || key == controlKey || key == databasesKey || key == tickKey
}

// Narrow has the next Feed keep only share, which must be part of the last and have its index.
func (in *Ingest) Narrow(share kv.Share) { in.share = share }
