package gin

import (
	"errors"

	"github.com/pgvarve/varve/services/postgres/redo/internal/fields"
	"github.com/pgvarve/varve/services/postgres/redo/internal/page"
)

// A page of a posting tree has no line pointers. Its postings are segments in a leaf,
// and children above.
//
//	page:  | header | highest TID 6 | pad 2 | postings | free | links |
//	child: | block, high half first 4 | its highest TID 6 |
const (
	postingsAt  = 8 // Within the body.
	maxPostings = page.Size - page.HeaderSize - postingsAt - specialSize
	childSize   = 10
)

var (
	errFull  = errors.New("the page has no room for the postings")
	errChild = errors.New("the page has no such child")
)

// room returns all the space that postings can take.
func (n node) room() []byte { return n.Body()[postingsAt:] }

func (n node) setPostings(postings []byte) error {
	if len(postings) > maxPostings {
		return errFull
	}
	n.resize(copy(n.room(), postings))
	return nil
}

// resize says how much of the room is in use, and zeroes the rest.
func (n node) resize(size int) {
	n.Reserve(postingsAt + size)
	clear(n.Free())
}

// children returns those of a page that has one at slot, and where that one starts.
func (n node) children(slot int) (all []byte, at int, err error) {
	if n.flags()&isLeaf != 0 || slot < 1 || slot > n.count() || n.count()*childSize > maxPostings {
		return nil, 0, errChild
	}
	return n.room()[:n.count()*childSize], (slot - 1) * childSize, nil
}

// insertChild takes | right half 4 | slot 2 | left half 10 |, for the child at slot, which split.
func (n node) insertChild(r *fields.Reader) error {
	right := r.U32()
	all, at, err := n.children(int(r.U16()))
	if err != nil {
		return err
	}
	if len(all)+childSize > maxPostings {
		return errFull
	}
	fields.Writer(all[at:at]).U16(uint16(right >> 16)).U16(uint16(right))
	copy(n.room()[at+childSize:], all[at:])
	copy(all[at:], r.Bytes(childSize))
	n.setCount(n.count() + 1)
	n.resize(len(all) + childSize)
	return nil
}

// dropChild takes | slot 2 |.
func (n node) dropChild(r *fields.Reader) error {
	all, at, err := n.children(int(r.U16()))
	if err != nil {
		return err
	}
	copy(all[at:], all[at+childSize:])
	n.setCount(n.count() - 1)
	n.resize(len(all) - childSize)
	return nil
}
