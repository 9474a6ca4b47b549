package wal

import "github.com/pgvarve/varve/schemas"

// A record's body is a list of tagged headers, and then the payloads that they
// announce: each block's image and data, and last the main data.
//
//	block:  | id 1 | fork, flags 1 | data length 2 | [image] | [relation 12] | number 4 |
//	image:  | length 2 | hole offset 2 | flags 1 | [hole length 2, if compressed] |
//	others: | tag 1 | value 1, 2 or 4 |
const (
	maxBlockID   = 32
	tagTopXID    = 252
	tagOrigin    = 253
	tagMainLong  = 254
	tagMainShort = 255

	blockForkMask = 0x0F
	blockHasImage = 0x10
	blockHasData  = 0x20
	blockWillInit = 0x40
	blockSameRel  = 0x80

	imageHasHole = 0x01
	imageApply   = 0x02
	imagePGLZ    = 0x04
	imageLZ4     = 0x08
	imageZstd    = 0x10
)

// cursor reads a body. Past the end it yields zeros, and remembers that it did.
type cursor struct {
	rest    []byte
	overrun bool
}

func (c *cursor) bytes(n int) []byte {
	if n > len(c.rest) {
		c.rest, c.overrun = nil, true
		return nil
	}
	taken := c.rest[:n:n]
	c.rest = c.rest[n:]
	return taken
}

func (c *cursor) uint8() uint8 {
	if b := c.bytes(1); b != nil {
		return b[0]
	}
	return 0
}

func (c *cursor) uint16() uint16 {
	if b := c.bytes(2); b != nil {
		return le.Uint16(b)
	}
	return 0
}

func (c *cursor) uint32() uint32 {
	if b := c.bytes(4); b != nil {
		return le.Uint32(b)
	}
	return 0
}

// payloadSizes is what a block's header announces.
type payloadSizes struct{ image, data uint16 }

// parse fills r from the record that f has just finished.
func (r *Record) parse(f *framer, body []byte) error {
	*r = Record{
		Start:   f.start,
		End:     f.boundary,
		Prev:    schemas.LSN(le.Uint64(f.header[recordPrevAt:])),
		Version: f.version,
		XID:     le.Uint32(f.header[recordXIDAt:]),
		Rmgr:    Rmgr(f.header[recordRmgrAt]),
		Info:    f.header[recordInfoAt],
		Blocks:  r.Blocks[:0],
	}
	var sizes [maxBlockID + 1]payloadSizes
	c := cursor{rest: body}
	announced, mainSize := 0, 0
	for mainSize == 0 && len(c.rest) > announced {
		switch tag := c.uint8(); tag {
		case tagMainShort:
			mainSize = int(c.uint8())
		case tagMainLong:
			mainSize = int(c.uint32())
		case tagOrigin:
			r.Origin = c.uint16()
		case tagTopXID:
			r.TopXID = c.uint32()
		default:
			size, ok := r.parseBlock(&c, tag)
			if !ok {
				return damaged(r.Start, "the header of block %d of a %s record is malformed", tag, r.Name())
			}
			sizes[tag] = size
			announced += int(size.image) + int(size.data)
		}
	}
	for i := range r.Blocks {
		b := &r.Blocks[i]
		b.Image.Data = c.bytes(int(sizes[b.ID].image))
		b.Data = c.bytes(int(sizes[b.ID].data))
	}
	r.Main = c.bytes(mainSize)
	if c.overrun || len(c.rest) > 0 {
		return damaged(r.Start, "the parts of a %s record do not add up to its length", r.Name())
	}
	return nil
}

func (r *Record) parseBlock(c *cursor, id uint8) (size payloadSizes, ok bool) {
	before := len(r.Blocks) - 1
	if id > maxBlockID || before >= 0 && id <= r.Blocks[before].ID {
		return size, false
	}
	flags := c.uint8()
	r.Blocks = append(r.Blocks, Block{ID: id, WillInit: flags&blockWillInit != 0})
	b := &r.Blocks[before+1]
	size.data = c.uint16()
	if flags&blockHasImage != 0 {
		if size.image, ok = b.Image.parse(c); !ok {
			return size, false
		}
	}
	switch {
	case flags&blockSameRel == 0:
		b.Rel = schemas.RelTag{Tablespace: schemas.OID(c.uint32()), Database: schemas.OID(c.uint32()), Relation: schemas.OID(c.uint32())}
	case before >= 0:
		b.Rel = r.Blocks[before].Rel
	default:
		return size, false
	}
	b.Rel.Fork = schemas.Fork(flags & blockForkMask)
	b.Number = schemas.BlockNumber(c.uint32())
	return size, b.Rel.Fork <= schemas.ForkInit && (flags&blockHasData != 0) == (size.data > 0)
}

func (im *Image) parse(c *cursor) (size uint16, ok bool) {
	size, im.HoleOffset = c.uint16(), c.uint16()
	flags := c.uint8()
	im.Apply = flags&imageApply != 0
	switch flags &^ (imageHasHole | imageApply) {
	case 0:
		im.HoleLength = pageSize - size
	case imagePGLZ:
		im.Compression = CompressionPGLZ
	case imageLZ4:
		im.Compression = CompressionLZ4
	case imageZstd:
		im.Compression = CompressionZstd
	default:
		return 0, false
	}
	hasHole := flags&imageHasHole != 0
	if hasHole && im.Compression != CompressionNone {
		im.HoleLength = c.uint16()
	}
	fits := size > 0 && size <= pageSize && int(im.HoleOffset)+int(im.HoleLength) <= pageSize
	return size, fits && hasHole == (im.HoleLength > 0) && hasHole == (im.HoleOffset > 0)
}
