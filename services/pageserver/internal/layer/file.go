package layer

import (
	"encoding/binary"
	"errors"
	"hash/crc32"
	"io"
	"slices"

	"github.com/klauspost/compress/s2"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/schemas/wire"
)

// File reads a layer file. It is safe for concurrent use.
type File struct {
	in    io.ReaderAt
	info  Info
	cache *Cache
	root  []pointer
}

// Open checks that in is the file that info describes, by reading only its root.
func Open(in io.ReaderAt, info Info, cache *Cache) (*File, error) {
	f := &File{in: in, info: info, cache: cache}
	if err := f.checkPreamble(); err != nil {
		return nil, err
	}
	var trailer [trailerSize]byte
	if err := f.readAt(trailer[:], info.Size-trailerSize); err != nil {
		return nil, err
	}
	at := pointer{size: binary.BigEndian.Uint32(trailer[:]), checksum: info.Checksum}
	if at.offset = info.Size - trailerSize - int64(at.size); at.offset < int64(preambleSize) {
		return nil, damaged(info.Name, "its root is larger than the file")
	}
	root, err := f.readBlock(&at, make([]byte, at.size))
	if err != nil {
		return nil, err
	}
	fields := wire.NewFields(root)
	if id, name := fields.Uint64(), fields.Text(); id != info.ID || name != info.Name.String() {
		return nil, damaged(info.Name, "the file holds layer %s, id %d", name, id)
	}
	f.root = parsePointers(fields.Rest())
	return f, nil
}

// Verify reads the whole file, and checks every block.
func (f *File) Verify() error {
	if _, err := Open(f.in, f.info, f.cache); err != nil {
		return err
	}
	var buf []byte
	for i := range f.root {
		index, err := f.readIndex(&f.root[i])
		if err != nil {
			return err
		}
		for j := range index {
			if int(index[j].size) > len(buf) {
				buf = make([]byte, 2*index[j].size)
			}
			if _, _, err := f.readStored(&index[j], buf[:index[j].size]); err != nil {
				return err
			}
		}
	}
	return nil
}

func (f *File) checkPreamble() error {
	var preamble [preambleSize]byte
	if err := f.readAt(preamble[:], 0); err != nil {
		return err
	}
	fields := wire.NewFields(preamble[:])
	if string(fields.Bytes(len(magic))) != magic {
		return damaged(f.info.Name, "it is not a layer file")
	}
	if version := fields.Uint32(); version != formatVersion {
		return schemas.Errorf(schemas.CodeBroken, "layer %s has format %d, and this release reads %d: upgrade Varve", f.info.Name, version, formatVersion)
	}
	return nil
}

func (f *File) index(at *pointer) ([]pointer, error) {
	key := blockKey{f.info.ID, at.offset}
	if index, ok := f.cache.indexes.GetIfPresent(key); ok {
		return index, nil
	}
	index, err := f.readIndex(at)
	if err == nil {
		f.cache.indexes.Set(key, index)
	}
	return index, err
}

func (f *File) readIndex(at *pointer) ([]pointer, error) {
	raw, err := f.readBlock(at, make([]byte, at.size))
	return parsePointers(raw), err
}

// readBlock reads an index or the root into buf, which has its size, and returns the payload.
func (f *File) readBlock(at *pointer, buf []byte) ([]byte, error) {
	payload, codec, err := f.readStored(at, buf)
	if err == nil && codec != codecNone {
		return nil, damaged(f.info.Name, "the index at byte %d is compressed", at.offset)
	}
	return payload, err
}

// readData returns a data block's entries, in memory that it gets from one call of take.
func (f *File) readData(at *pointer, buf *[]byte, take func(size int) []byte) ([]byte, error) {
	*buf = slices.Grow((*buf)[:0], int(at.size))[:at.size]
	payload, codec, err := f.readStored(at, *buf)
	if err != nil {
		return nil, err
	}
	if codec == codecNone {
		return append(take(len(payload))[:0], payload...), nil
	}
	size, err := s2.DecodedLen(payload)
	if err == nil {
		payload, err = s2.Decode(take(size), payload)
	}
	if err != nil {
		return nil, damaged(f.info.Name, "the block at byte %d does not decompress: %v", at.offset, err)
	}
	return payload, nil
}

func (f *File) readStored(at *pointer, buf []byte) (payload []byte, codec byte, err error) {
	if err := f.readAt(buf, at.offset); err != nil {
		return nil, 0, err
	}
	if len(buf) == 0 || crc32.Checksum(buf, castagnoli) != at.checksum {
		return nil, 0, damaged(f.info.Name, "the block at byte %d fails its checksum", at.offset)
	}
	if payload, codec = buf[:len(buf)-1], buf[len(buf)-1]; codec > codecS2 {
		return nil, 0, schemas.Errorf(schemas.CodeBroken, "layer %s uses codec %d, which this release lacks: upgrade Varve", f.info.Name, codec)
	}
	return payload, codec, nil
}

func (f *File) readAt(buf []byte, offset int64) error {
	n, err := f.in.ReadAt(buf, offset)
	if n == len(buf) {
		return nil
	}
	if errors.Is(err, io.EOF) {
		return damaged(f.info.Name, "it is cut short")
	}
	return schemas.Errorf(schemas.CodeUnavailable, "cannot read layer %s: %w", f.info.Name, err)
}
