package waltest

import "github.com/pgvarve/varve/schemas"

// An index's page ends with a tag, or else with a B-tree's vacuum cycle or GIN's flags.
const (
	hashTag        = 0xFF80
	gistTag        = 0xFF81
	spgistTag      = 0xFF82
	brinMapTag     = 0xF092
	brinRegularTag = 0xF093

	tagAt        = schemas.PageSize - 2
	indexFlagsAt = schemas.PageSize - 4 // But for GIN and SP-GiST.
	shortSpecial = schemas.PageSize - 8
	longSpecial  = schemas.PageSize - 16

	btreeHints = 0x0060 // Ends a run of splits, and has garbage.
	hashHints  = 0x0080 // Has garbage.
	gistHints  = 0x0014 // Has garbage, and had tuples deleted, which only some minor releases note.
	brinHints  = 0x0001 // Is being emptied.

	ginDeleted  = 0x0004
	ginAllFlags = 0x00FF

	spgistMeta    = 0x0001
	spgistCacheAt = 4 // After the metapage's magic number.
)

// tagOf returns 0 for a page with no special space.
func tagOf(p []byte) uint16 {
	if le.Uint16(p[specialAt:]) == schemas.PageSize {
		return 0
	}
	return le.Uint16(p[tagAt:])
}

// isDeletedGinPage is true of the pages whose prune xid says when they can be used again.
func isDeletedGinPage(p []byte) bool {
	return le.Uint16(p[specialAt:]) == shortSpecial && tagOf(p) <= ginAllFlags && tagOf(p)&ginDeleted != 0
}

// maskIndex takes a page's line pointers, or if it has no items, its contents.
func maskIndex(p, pointers []byte, hasItems bool) {
	if le.Uint16(p[specialAt:]) != longSpecial {
		maskShort(p, pointers)
		return
	}
	switch tagOf(p) {
	case hashTag:
		clearBits(p[indexFlagsAt:], hashHints)
	case gistTag:
		clearBits(p[indexFlagsAt:], gistHints)
	default:
		clearBits(p[indexFlagsAt:], btreeHints)
		clear(p[tagAt:])
	}
	// Scans mark items dead without logging it.
	for at := 0; at < len(pointers) && hasItems; at += 4 {
		le.PutUint32(pointers[at:], le.Uint32(pointers[at:])&^pointerState)
	}
}

func maskShort(p, contents []byte) {
	switch tagOf(p) {
	case brinRegularTag:
		clearBits(p[indexFlagsAt:], brinHints)
	case spgistTag:
		// The metapage remembers, unlogged, which pages have room.
		if le.Uint16(p[shortSpecial:])&spgistMeta != 0 {
			clear(contents[spgistCacheAt:])
		}
	case ginDeleted:
		// The server leaves the tuples on a page that was part of the pending list.
		clear(p[lowerAt:specialAt])
		clear(p[headerSize:tagAt])
	}
}
