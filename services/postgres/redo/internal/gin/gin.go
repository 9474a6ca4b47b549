// Package gin replays changes to GIN indexes. A change is one byte of action, and then
// the action's operands.
//
// An index has a tree of keys, a posting tree of TIDs for each common key, and a list of
// pending rows. Each page ends with its links. The count is of a list page's rows, or of
// the children of a posting tree's page.
//
//	| right sibling 4 | count 2 | flags 2 |
package gin

import (
	"encoding/binary"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/postgres/redo/internal/fields"
	"github.com/pgvarve/varve/services/postgres/redo/internal/page"
)

// The actions. Stored data depends on their numbers. The first three make a whole page.
const (
	actBuild = iota
	actBuildMeta
	actBuildPostingRoot
	actInsertKey
	actAppendRow
	actSetRight
	actFinishSplit
	// The rest are for posting trees.
	actEditSegments
	actInsertChild
	actDropChild
	actMarkDeleted
)

// Where the links start within the special space.
const (
	rightAt     = 0
	countAt     = 4
	flagsAt     = 6
	specialSize = 8

	metaSize = 56 // Records carry all of the metapage's contents.
)

// The flags of a page.
const (
	isPosting = 1 << iota
	isLeaf
	isDeleted
	isMeta
	isList
	endsRow
	splitUnfinished // The parent has no link to the right sibling yet.
	isCompressed

	allFlags = 1<<iota - 1
)

var le = binary.LittleEndian

// node is a page whose special space is known to hold links.
type node struct{ *page.Page }

// Apply replays a change.
func Apply(p *page.Page, _ schemas.BlockNumber, change []byte) error {
	r := fields.Read(change)
	n, action := node{p}, r.U8()
	if err := n.check(action); err != nil {
		return err
	}
	if err := n.apply(action, &r); err != nil {
		return err
	}
	return r.Done()
}

// check fails unless the page is of a kind that the action is for.
func (n node) check(action uint8) error {
	if action > actMarkDeleted {
		return fields.ErrAction
	}
	if action <= actBuildPostingRoot {
		return nil
	}
	if err := n.CheckKind(specialSize); err != nil {
		return err
	}
	// GIN's pages have no tag, but where others have theirs is a small number.
	if n.flags() > allFlags || action >= actEditSegments && (n.flags()&isPosting == 0 || n.HasItems()) {
		return page.ErrKind
	}
	return nil
}

func (n node) apply(action uint8, r *fields.Reader) error {
	switch action {
	case actBuild: // | links 8 | tuples |
		n.reset(r.U32(), r.U16(), r.U16())
		return n.AppendTuples(r)
	case actBuildMeta: // | contents |
		n.reset(page.NoBlock, 0, isMeta)
		copy(n.Reserve(metaSize), r.Bytes(metaSize))
	case actBuildPostingRoot: // | segments |
		n.reset(page.NoBlock, 0, isPosting|isLeaf|isCompressed)
		return n.setPostings(r.Rest())
	case actInsertKey:
		return n.insertKey(r)
	case actAppendRow: // | tuples |
		n.setCount(n.count() + 1)
		return n.AppendTuples(r)
	case actSetRight: // | block 4 |
		le.PutUint32(n.Special()[rightAt:], r.U32())
	case actFinishSplit:
		n.setFlags(n.flags() &^ splitUnfinished)
	case actEditSegments:
		return n.editSegments(r)
	case actInsertChild:
		return n.insertChild(r)
	case actDropChild:
		return n.dropChild(r)
	case actMarkDeleted: // | the transaction after which the page can be used again 4 |
		n.setFlags(n.flags() | isDeleted)
		n.SetPruneXID(r.U32())
	}
	return nil
}

// reset empties the page, and gives it links.
func (n node) reset(right uint32, count, flags uint16) {
	n.Init(specialSize)
	fields.Writer(n.Special()[:0]).U32(right).U16(count).U16(flags)
}

func (n node) count() int            { return int(le.Uint16(n.Special()[countAt:])) }
func (n node) setCount(count int)    { le.PutUint16(n.Special()[countAt:], uint16(count)) }
func (n node) flags() uint16         { return le.Uint16(n.Special()[flagsAt:]) }
func (n node) setFlags(flags uint16) { le.PutUint16(n.Special()[flagsAt:], flags) }

// insertKey adds a tuple to the tree of keys. Above the leaves it leads to the left half
// of a child that split, and the tuple that was in its slot now leads to the right half.
//
//	| right half, or none 4 | slot 2 | replaces the slot's tuple 1 | tuple |
func (n node) insertKey(r *fields.Reader) error {
	right, slot, replaces := r.U32(), int(r.U16()), r.Bool()
	if n.flags()&(isPosting|isMeta|isList) != 0 {
		return page.ErrKind
	}
	if right != page.NoBlock {
		old, err := n.Item(slot, page.TupleHeaderSize)
		if err != nil {
			return err
		}
		page.TID{Block: right}.Put(old)
	}
	if replaces {
		if err := n.Delete(slot); err != nil {
			return err
		}
	}
	return n.InsertTuple(slot, r)
}
