package pgdata

import (
	"slices"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pageserver/internal/kv"
	"github.com/pgvarve/varve/services/postgres/redo"
)

// A change to a page, of a relation or of an SLRU, starts with one of these bytes.
// An Init applies to a page of zeros.
const (
	opRedo     = iota // | what redo.AppendChange wrote |
	opPatch           // | offset 2 | bits to clear 1 | bits to set 1 |, any number of times
	opZeroFrom        // | offset 2 |
	opSetSlot         // | slot 2 | value 1 |, of a free-space map
)

const patchSize = 4

var (
	zeroPage [schemas.PageSize]byte
	noChange = []byte{opPatch} // As an Init, it stores a page of zeros.
)

func appendPatch(dst []byte, offset int, clearBits, setBits byte) []byte {
	return append(le.AppendUint16(dst, uint16(offset)), clearBits, setBits)
}

// Rebuild is the kv.Rebuild for all of this package's keys.
func Rebuild(dst []byte, key schemas.Key, versions []kv.Version) ([]byte, error) {
	if len(versions) == 0 || versions[0].Kind == kv.Delta {
		return dst, damaged("key %s has no version to start from", key)
	}
	kind, start := key.Kind(), len(dst)
	isPage := kind == schemas.KindPage || kind == kindSLRUPage
	if versions[0].Kind == kv.Image {
		dst, versions = append(dst, versions[0].Data...), versions[1:]
	} else if isPage {
		dst = append(dst, zeroPage[:]...)
	}
	switch {
	case isPage:
		return dst, rebuildPage(dst[start:], key, versions)
	case len(versions) == 0:
		return dst, nil
	case kind == kindRecords:
		for _, v := range versions {
			dst = append(dst, v.Data...)
		}
		return dst, nil
	case kind == kindDirectory || kind == kindCluster:
		t, err := rebuildTable(dst[start:], key, versions)
		return append(dst[:start], t...), err
	}
	return dst[:start], damaged("key %s has a delta at %s, but its kind takes none", key, versions[0].LSN)
}

func rebuildTable(t table, key schemas.Key, deltas []kv.Version) (table, error) {
	for _, v := range deltas {
		if len(v.Data) != entrySize || len(t)%entrySize != 0 {
			return nil, damaged("the delta at %s does not fit the table at key %s", v.LSN, key)
		}
		t = t.with(parseEntry(v.Data))
	}
	return t, nil
}

func rebuildPage(page []byte, key schemas.Key, changes []kv.Version) error {
	if len(page) != schemas.PageSize {
		return damaged("the page at key %s has %d bytes", key, len(page))
	}
	for _, v := range changes {
		if len(v.Data) > 0 && v.Data[0] == opRedo {
			if err := redo.Apply(page, key.Block(), v.LSN, v.Data[1:]); err != nil {
				return schemas.Errorf(schemas.CodeBroken, "cannot rebuild block %d of %s at %s: %w", key.Block(), key.Rel(), v.LSN, err)
			}
		} else if !applyEdit(page, v.Data) {
			return damaged("the change at %s to key %s is malformed", v.LSN, key)
		}
	}
	return nil
}

// applyEdit applies a change that is not redo, and reports whether it was well formed.
func applyEdit(page, change []byte) bool {
	if len(change) == 0 {
		return false
	}
	switch op, body := change[0], change[1:]; {
	case op == opZeroFrom && len(body) == 2 && int(le.Uint16(body)) <= len(page):
		clear(page[le.Uint16(body):])
		return true
	case op == opSetSlot && len(body) == 3 && le.Uint16(body) < slotsPerPage:
		spacePage(page).set(int(le.Uint16(body)), body[2])
		return true
	case op == opPatch && len(body)%patchSize == 0:
		for patch := range slices.Chunk(body, patchSize) {
			offset, clearBits, setBits := int(le.Uint16(patch)), patch[2], patch[3]
			if offset >= len(page) {
				return false
			}
			page[offset] = page[offset]&^clearBits | setBits
		}
		return true
	}
	return false
}
