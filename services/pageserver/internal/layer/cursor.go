package layer

import (
	"bytes"
	"encoding/binary"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pageserver/internal/kv"
)

// Collect gives q the file's versions of the keys that it still needs. It reads each
// block at most once. If it fails, it can be tried again.
func (f *File) Collect(q *Query) error {
	q.enter(&f.info.Name)
	c := cursor{file: f, query: q}
	for i := range q.slots {
		if q.slots[i].whole {
			continue
		}
		if err := c.collect(i); err != nil {
			q.rewind()
			return err
		}
	}
	c.leave()
	q.leave(&f.info.Name)
	return nil
}

// cursor moves forward through a file's entries.
type cursor struct {
	file  *File
	query *Query

	rootAt, indexAt int
	index           []pointer // The block that root[rootAt] points to.
	block           *pointer  // The data block in hand, or nil.
	rest            []byte    // Its unread entries.
	key             []byte    // Of the entry before rest.
	used            bool      // The query refers to the block's bytes, or they are the cache's.
}

func (c *cursor) collect(slot int) error {
	key := c.query.Key(slot)
	if c.block == nil || !c.block.reaches(&key, c.query.LSN) {
		if found, err := c.seek(&key); !found {
			return err
		}
	}
	for {
		if done, err := c.scan(slot, &key); done || err != nil {
			return err
		}
		if found, err := c.advance(&key); !found {
			return err
		}
	}
}

// seek loads the block that holds the newest visible version of key, if any may.
func (c *cursor) seek(key *schemas.Key) (bool, error) {
	rootAt := search(c.file.root, key, c.query.LSN)
	if found, err := c.enter(rootAt); !found {
		return false, err
	}
	c.indexAt = search(c.index, key, c.query.LSN)
	return c.load(key)
}

// advance loads the next block, if key goes on in it.
func (c *cursor) advance(key *schemas.Key) (bool, error) {
	if c.indexAt++; c.indexAt == len(c.index) {
		if found, err := c.enter(c.rootAt + 1); !found {
			return false, err
		}
		c.indexAt = 0
	}
	return c.load(key)
}

func (c *cursor) enter(rootAt int) (found bool, err error) {
	if rootAt == len(c.file.root) {
		c.leave()
		return false, nil
	}
	if c.index == nil || rootAt != c.rootAt {
		c.rootAt = rootAt
		c.index, err = c.file.index(&c.file.root[rootAt])
	}
	return err == nil, err
}

func (c *cursor) load(key *schemas.Key) (found bool, err error) {
	c.leave()
	at := &c.index[c.indexAt]
	if at.firstKey.Compare(*key) > 0 {
		return false, nil
	}
	c.block, c.key = at, nil
	c.rest, c.used, err = c.file.dataFor(c.query, at)
	return err == nil, err
}

// leave puts down the block in hand.
func (c *cursor) leave() {
	if c.block != nil && !c.used {
		c.query.scratch.giveBack()
	}
	c.block, c.used = nil, false
}

// scan reads on until key needs no more from this file, or the block ends.
func (c *cursor) scan(slot int, key *schemas.Key) (done bool, err error) {
	for len(c.rest) > 0 {
		entryKey, version, rest, ok := parseEntry(c.rest, c.key)
		if !ok {
			return false, damaged(c.file.info.Name, "the block at byte %d has a malformed entry", c.block.offset)
		}
		order := bytes.Compare(entryKey, key[:])
		if order > 0 {
			return true, nil
		}
		c.key, c.rest = entryKey, rest
		version.LSN = max(version.LSN, c.file.info.Name.Start) // An image layer's entries leave it out.
		if order == 0 && c.query.wants(slot, version.LSN) {
			c.used = true
			if c.query.add(slot, version) {
				return true, nil
			}
		}
	}
	return false, nil
}

func parseEntry(raw, previousKey []byte) (key []byte, v kv.Version, rest []byte, ok bool) {
	flags, raw, key := raw[0], raw[1:], previousKey
	if flags&flagNewKey != 0 {
		if len(raw) < schemas.KeySize {
			return nil, v, nil, false
		}
		key, raw = raw[:schemas.KeySize], raw[schemas.KeySize:]
	}
	if len(raw) < lsnSize || key == nil {
		return nil, v, nil, false
	}
	v.Kind, v.LSN, raw = kv.Kind(flags&^flagNewKey), schemas.LSN(binary.BigEndian.Uint64(raw)), raw[lsnSize:]
	size, width := binary.Uvarint(raw)
	if width <= 0 || size > uint64(len(raw)-width) || v.Kind > kv.Delta {
		return nil, v, nil, false
	}
	raw = raw[width:]
	v.Data = raw[:size:size]
	return key, v, raw[size:], true
}
