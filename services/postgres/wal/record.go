package wal

import "github.com/pgvarve/varve/schemas"

// Record is one decoded WAL record. Its slices are not to be changed.
type Record struct {
	Start schemas.LSN
	// End is where the log goes on, and the LSN of the pages that the record changes.
	// It is aligned, and after a switch it is the segment's end.
	End     schemas.LSN
	Prev    schemas.LSN       // The Start of the record before.
	Version schemas.PGVersion // The release that wrote it.
	XID     uint32            // 0 outside a transaction.
	TopXID  uint32            // A subtransaction's top-level one, if it was logged.
	Origin  uint16            // The replication origin, or 0.
	Rmgr    Rmgr
	Info    uint8   // As logged: see Op.
	Blocks  []Block // Ascending by ID.
	Main    []byte
}

const opMask = 0xF0

// Op returns the four bits of Info that belong to the resource manager.
func (r *Record) Op() uint8 { return r.Info & opMask }

// Block returns the block with the given ID, or nil.
func (r *Record) Block(id uint8) *Block {
	for i := range r.Blocks {
		if r.Blocks[i].ID == id {
			return &r.Blocks[i]
		}
	}
	return nil
}

// Block is a page that a record changes.
type Block struct {
	ID       uint8 // Its role in the record. IDs can have gaps.
	WillInit bool  // Redo builds the page from nothing.
	Rel      schemas.RelTag
	Number   schemas.BlockNumber
	Data     []byte
	Image    Image
}

// Image is a whole page as it was after the record, less a run of zeros: the hole.
type Image struct {
	Data        []byte // Empty if the block has no image.
	HoleOffset  uint16
	HoleLength  uint16
	Compression Compression
	// Apply says that the image takes the place of redo. One without it was added by
	// wal_consistency_checking, and is only there to be compared with.
	Apply bool
}

// Compression is how an Image's data is packed. Stored data depends on the numbers.
type Compression uint8

// The values of wal_compression.
const (
	CompressionNone Compression = iota
	CompressionPGLZ
	CompressionLZ4
	CompressionZstd
)
