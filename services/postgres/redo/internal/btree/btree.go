// Package btree replays changes to B-tree indexes. A change is one byte of action, and
// then the action's operands, which are drawn above its function.
//
// Each page ends with its links. Block 0 is the metapage, so a link of 0 means none.
//
//	| left sibling 4 | right sibling 4 | level 4 | flags 2 | vacuum cycle 2 |
package btree

import (
	"encoding/binary"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/postgres/redo/internal/fields"
	"github.com/pgvarve/varve/services/postgres/redo/internal/page"
)

// The actions. Stored data depends on their numbers. The first three make a whole page.
const (
	actBuild = iota
	actBuildDeleted
	actBuildMeta
	actInsert
	actInsertInPosting
	actSplit
	actFinishSplit
	actSetLeft
	actSetRight
	actDeduplicate
	actRemove
	actDropChild
	actRemoveAndEndCycle
)

// Where the links start within the special space.
const (
	leftAt      = 0
	rightAt     = 4
	levelAt     = 8
	flagsAt     = 12
	cycleAt     = 14
	specialSize = 16
)

// The flags of a page.
const (
	isLeaf = 1 << iota
	isRoot
	isDeleted
	isMeta
	isHalfDead
	_ // The end of a run of splits, which only a running VACUUM needs.
	hasGarbage
	splitUnfinished // The parent has no link to the right sibling yet.
	hasFullXID
)

var le = binary.LittleEndian

// node is a page whose special space is known to hold links.
type node struct{ *page.Page }

type links struct {
	left, right, level uint32
	flags              uint16
}

func readLinks(r *fields.Reader) links {
	return links{left: r.U32(), right: r.U32(), level: r.U32(), flags: r.U16()}
}

func (l links) append(w fields.Writer) fields.Writer {
	return w.U32(l.left).U32(l.right).U32(l.level).U16(l.flags)
}

func leafFlag(level uint32) uint16 {
	if level == 0 {
		return isLeaf
	}
	return 0
}

// Apply replays a change.
func Apply(p *page.Page, _ schemas.BlockNumber, change []byte) error {
	r := fields.Read(change)
	action := r.U8()
	if action > actBuildMeta {
		if err := p.CheckKind(specialSize); err != nil {
			return err
		}
	}
	if err := (node{p}).apply(action, &r); err != nil {
		return err
	}
	return r.Done()
}

func (n node) apply(action uint8, r *fields.Reader) error {
	switch action {
	case actBuild:
		return n.build(r)
	case actBuildDeleted:
		n.buildDeleted(r)
	case actBuildMeta:
		n.buildMeta(r)
	case actInsert:
		return n.insert(r)
	case actInsertInPosting:
		return n.insertInPosting(r)
	case actSplit:
		return n.split(r)
	case actFinishSplit:
		n.clearFlag(splitUnfinished)
	case actSetLeft: // | block 4 |
		le.PutUint32(n.Special()[leftAt:], r.U32())
	case actSetRight: // | block 4 |
		le.PutUint32(n.Special()[rightAt:], r.U32())
	case actDeduplicate:
		return n.deduplicate(r)
	case actRemove:
		return n.remove(r)
	case actRemoveAndEndCycle:
		clear(n.Special()[cycleAt:])
		return n.remove(r)
	case actDropChild:
		return n.dropChild(r)
	default:
		return fields.ErrAction
	}
	return nil
}

func (n node) links() links {
	r := fields.Read(n.Special())
	return readLinks(&r)
}

// reset empties the page, and gives it links.
func (n node) reset(l links) {
	n.Init(specialSize)
	special := n.Special()
	le.PutUint32(special[leftAt:], l.left)
	le.PutUint32(special[rightAt:], l.right)
	le.PutUint32(special[levelAt:], l.level)
	le.PutUint16(special[flagsAt:], l.flags)
}

func (n node) clearFlag(flag uint16) {
	flags := n.Special()[flagsAt:cycleAt]
	le.PutUint16(flags, le.Uint16(flags)&^flag)
}

// firstDataSlot skips the high key, which every page but a level's last has in slot 1.
func (n node) firstDataSlot() int {
	if n.links().right == 0 {
		return 1
	}
	return 2
}
