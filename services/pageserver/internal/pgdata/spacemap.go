package pgdata

import (
	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pageserver/internal/kv"
	"github.com/pgvarve/varve/services/postgres/wal"
)

// A free-space map is a tree of pages, three levels deep and stored depth first. Each
// page is a binary tree of bytes, in which a node is the greater of its children.
//
//	| page header 24 | where to search from 4 | inner nodes | slots |
const (
	spaceLevels  = 3
	spaceNodesAt = mapHeaderSize + 4
	innerNodes   = schemas.PageSize/2 - 1
	slotsPerPage = schemas.PageSize - spaceNodesAt - innerNodes

	pageBoundsAt      = 12 // | lower 2 | upper 2 | special 2 | size and version 2 |
	pageLayoutVersion = 4

	maxSpaceDeltas = 1024
	maxSpaceCopies = 256
)

type spacePage []byte

func (p spacePage) slots() []byte { return p[spaceNodesAt+innerNodes:] }

func (p spacePage) set(slot int, value byte) {
	bounds := p[pageBoundsAt:pageBoundsAt]
	for _, n := range [...]uint16{mapHeaderSize, schemas.PageSize, schemas.PageSize, schemas.PageSize | pageLayoutVersion} {
		bounds = le.AppendUint16(bounds, n) // In place: the page may be new.
	}
	nodes, node := p[spaceNodesAt:], innerNodes+slot
	for nodes[node] = value; node > 0; nodes[node] = value {
		if sibling := ((node - 1) ^ 1) + 1; sibling < len(nodes) {
			value = max(value, nodes[sibling])
		}
		node = (node - 1) / 2
	}
}

// spacePlace is a slot of the map.
type spacePlace struct {
	page schemas.BlockNumber
	slot int
}

// spacePath returns the slots that lead to a block, from the root's down.
func spacePath(block schemas.BlockNumber) [spaceLevels]spacePlace {
	leaf := block / slotsPerPage
	middle := leaf / slotsPerPage
	middlePage := 1 + middle*(slotsPerPage+1)
	return [...]spacePlace{{0, int(middle)}, {middlePage, int(leaf % slotsPerPage)}, {middlePage + 1 + leaf%slotsPerPage, int(block % slotsPerPage)}}
}

// freeSpaceCache has copies of the map pages in use, so that a slot is stored only when
// it changes. A fork's copies go when it changes size, as it must to come back from a drop.
type freeSpaceCache struct {
	forks  map[schemas.RelTag]map[schemas.BlockNumber]*spaceCopy
	copies int
}

type spaceCopy struct {
	spacePage
	credit int // As a liveTable's.
}

func (c *freeSpaceCache) forget(fork schemas.RelTag) {
	if fork.Fork == schemas.ForkFreeSpace {
		c.copies -= len(c.forks[fork])
		delete(c.forks, fork)
	}
}

func (c *freeSpaceCache) add(fork schemas.RelTag, page schemas.BlockNumber, p *spaceCopy) {
	for other := range c.forks { // In no order, so that a cycle of tables does not always miss.
		if c.copies < maxSpaceCopies {
			break
		}
		c.forget(other)
	}
	if c.forks == nil {
		c.forks = map[schemas.RelTag]map[schemas.BlockNumber]*spaceCopy{}
	}
	if c.forks[fork] == nil {
		c.forks[fork] = map[schemas.BlockNumber]*spaceCopy{}
	}
	c.forks[fork][page] = p
	c.copies++
}

// spaceCopy returns nil for a page that is past the map's end, or in another partition.
func (in *Ingest) spaceCopy(fork schemas.RelTag, page schemas.BlockNumber) *spaceCopy {
	if size, _ := in.size(fork); page >= size || !in.share.Owns(fork, page) || in.out.err != nil {
		return nil
	}
	if p := in.freeSpace.forks[fork][page]; p != nil {
		return p
	}
	data, err := getPages(in.out.ctx, in.out.store, nil, pageKey(fork, page), 1, in.out.lsn)
	if in.out.fail(err); err != nil {
		return nil
	}
	p := &spaceCopy{spacePage: data}
	in.freeSpace.add(fork, page, p)
	return p
}

func (in *Ingest) setSlot(fork schemas.RelTag, at spacePlace, p *spaceCopy, value byte) {
	if p.set(at.slot, value); p.credit == 0 {
		p.credit = maxSpaceDeltas
		in.out.put(pageKey(fork, at.page), kv.Image, p.spacePage)
		return
	}
	p.credit--
	in.out.put(pageKey(fork, at.page), kv.Delta, append(le.AppendUint16(append(in.out.small[:0], opSetSlot), uint16(at.slot)), value))
}

// markRoom raises a block's slot, and those that lead to it. The upper ones never fall:
// the server lowers them when it finds nothing below.
func (in *Ingest) markRoom(b *wal.Block, room byte) {
	fork, path := withFork(b.Rel, schemas.ForkFreeSpace), spacePath(b.Number)
	if size, _ := in.size(fork); size <= path[spaceLevels-1].page {
		in.putPage(fork, path[spaceLevels-1].page, kv.Init, noChange)
	}
	for _, at := range path {
		if p := in.spaceCopy(fork, at.page); p != nil && p.slots()[at.slot] < room {
			in.setSlot(fork, at, p, room)
		}
	}
}

func (in *Ingest) useRoom(b *wal.Block, rows int) {
	fork, at := withFork(b.Rel, schemas.ForkFreeSpace), spacePath(b.Number)[spaceLevels-1]
	p := in.spaceCopy(fork, at.page)
	if p == nil || p.slots()[at.slot] == noRoom {
		return
	}
	room := int(p.slots()[at.slot]) - rows
	if room <= roomForAnyRow {
		room = noRoom
	}
	in.setSlot(fork, at, p, byte(room))
}

// truncateFreeSpace leaves no slot that leads only to blocks from the given one on.
func (in *Ingest) truncateFreeSpace(fork schemas.RelTag, blocks schemas.BlockNumber) {
	if blocks == 0 {
		in.shrink(fork, 0)
		return
	}
	path := spacePath(blocks - 1)
	in.shrink(fork, path[spaceLevels-1].page+1)
	for _, last := range path {
		p := in.spaceCopy(fork, last.page)
		for at := (spacePlace{last.page, last.slot + 1}); p != nil && at.slot < slotsPerPage; at.slot++ {
			if p.slots()[at.slot] != noRoom {
				in.setSlot(fork, at, p, noRoom)
			}
		}
	}
}
