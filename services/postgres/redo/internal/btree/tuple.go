package btree

import (
	"errors"

	"github.com/pgvarve/varve/services/postgres/redo/internal/page"
)

// tuple is an index entry. It is at least a header long.
//
//	plain:   | heap TID 6                     | flags, size 2 | key |
//	posting: | key's end 4 | 0x2000 + count 2 | flags, size 2 | key | heap TIDs | padding |
//	pivot:   | child's block 4 | columns 2    | flags, size 2 | key |
type tuple []byte

const (
	infoAt          = page.TIDSize
	tupleHeaderSize = page.TupleHeaderSize

	sizeMask  = 0x1FFF
	notPlain  = 0x2000 // In the flags.
	isPosting = 0x2000 // In the TID's slot.
	countMask = 0x0FFF
)

var errPosting = errors.New("it does not fit the posting list that it changes")

func (n node) tuple(slot int) (tuple, error) { return n.Item(slot, tupleHeaderSize) }

func (t tuple) info() uint16 { return le.Uint16(t[infoAt:]) }

// parts splits a leaf's tuple into its header and key, and its heap TIDs.
func (t tuple) parts() (key, tids []byte, err error) {
	tid := page.GetTID(t)
	if t.info()&notPlain == 0 || tid.Slot&isPosting == 0 {
		return t, t[:page.TIDSize], nil
	}
	keyEnd, size := int(tid.Block), int(tid.Slot&countMask)*page.TIDSize
	if keyEnd < tupleHeaderSize || size == 0 || keyEnd+size > len(t) {
		return nil, nil, errPosting
	}
	return t[:keyEnd], t[keyEnd : keyEnd+size], nil
}

func postingSize(keySize, count int) int { return page.Align(keySize + count*page.TIDSize) }

// finishPosting sets the header and padding of a tuple that holds a key and count TIDs.
func (t tuple) finishPosting(keySize, count int) {
	clear(t[keySize+count*page.TIDSize:])
	page.TID{Block: uint32(keySize), Slot: uint16(count) | isPosting}.Put(t)
	le.PutUint16(t[infoAt:], t.info()&^sizeMask|notPlain|uint16(len(t)))
}

// displace puts a TID into a posting list at index, and returns the list's last TID,
// which no longer fits.
func (n node) displace(slot, index int, tid page.TID) (page.TID, error) {
	posting, err := n.tuple(slot)
	if err != nil {
		return tid, err
	}
	_, tids, err := posting.parts()
	at := index * page.TIDSize
	if err != nil || at == 0 || at >= len(tids) {
		return tid, errPosting
	}
	last := page.GetTID(tids[len(tids)-page.TIDSize:])
	copy(tids[at+page.TIDSize:], tids[at:])
	tid.Put(tids[at:])
	return last, nil
}
