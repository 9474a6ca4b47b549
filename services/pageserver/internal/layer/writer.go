package layer

import (
	"bufio"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"math/rand/v2"

	"github.com/klauspost/compress/s2"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/schemas/wire"
	"github.com/pgvarve/varve/services/pageserver/internal/kv"
)

const (
	writeBufferSize = 256 << 10
	// A block is stored compressed if that saves one part in so many.
	leastSaving = 8
)

// Writer writes a layer file in one pass.
type Writer struct {
	Count schemas.PartitionCount // For the file's Info.

	file    io.Writer
	out     *bufio.Writer // It keeps the first error, so only some writes are checked.
	size    int64
	started bool
	extents extents
	pages   int64
	packed  []byte // The data block, compressed.

	data, index, root []byte
	dataAt, indexAt   pointer // The bounds of the data and index blocks being filled.
}

// NewWriter returns a Writer to out.
func NewWriter(out io.Writer) *Writer {
	w := &Writer{file: out, out: bufio.NewWriterSize(out, writeBufferSize), size: int64(preambleSize)}
	_, _ = w.out.Write(binary.BigEndian.AppendUint32([]byte(magic), formatVersion))
	return w
}

// Size returns about how large the file is so far.
func (w *Writer) Size() int64 { return w.size }

// Add appends a version. Keys ascend, and each key's versions come newest first.
func (w *Writer) Add(key schemas.Key, v kv.Version) error {
	newKey := !w.started || key != w.dataAt.lastKey
	if w.started && w.dataAt.reaches(&key, v.LSN) && (newKey || v.LSN > w.dataAt.lastLSN) || key == schemas.MaxKey() {
		return fmt.Errorf("key %s at %s cannot follow key %s at %s in a layer", key, v.LSN, w.dataAt.lastKey, w.dataAt.lastLSN)
	}
	if newKey {
		w.extents.add(key)
		if key.Kind() == schemas.KindPage {
			w.pages++
		}
	}
	if len(w.data) == 0 {
		w.dataAt.firstKey, newKey = key, true
	}
	w.started, w.dataAt.lastKey, w.dataAt.lastLSN = true, key, v.LSN

	if newKey {
		w.data = append(append(w.data, byte(v.Kind)|flagNewKey), key[:]...)
	} else {
		w.data = append(w.data, byte(v.Kind))
	}
	w.data = binary.BigEndian.AppendUint64(w.data, uint64(v.LSN))
	w.data = append(binary.AppendUvarint(w.data, uint64(len(v.Data))), v.Data...)
	if len(w.data) < dataBlockSize {
		return nil
	}
	return w.endData()
}

// Shed writes out what has been added, and lets go of the buffers. It is for a file that
// is whole, and has a long wait for its name.
func (w *Writer) Shed() error {
	if err := errors.Join(w.endData(), w.endIndex(), w.out.Flush()); err != nil {
		return err
	}
	w.out, w.data, w.packed, w.index = bufio.NewWriterSize(w.file, pointerSize), nil, nil, nil
	return nil
}

// Finish writes the rest of the file, and describes it.
func (w *Writer) Finish(name Name) (Info, error) {
	if err := w.endData(); err != nil {
		return Info{}, err
	}
	if err := w.endIndex(); err != nil {
		return Info{}, err
	}
	info := Info{Name: name, ID: rand.Uint64(), Extents: w.extents.finish(), Pages: w.pages, Count: w.Count}
	root := wire.AppendText(binary.BigEndian.AppendUint64(nil, info.ID), name.String())
	var at pointer
	if err := w.writeBlock(append(root, w.root...), codecNone, &at); err != nil {
		return Info{}, err
	}
	_, _ = w.out.Write(binary.BigEndian.AppendUint32(nil, at.size))
	info.Size, info.Checksum = w.size+trailerSize, at.checksum
	return info, w.out.Flush()
}

func (w *Writer) endData() error {
	if len(w.data) == 0 {
		return nil
	}
	payload, codec := w.data, byte(codecNone)
	if w.packed = s2.Encode(w.packed[:cap(w.packed)], w.data); len(w.packed) <= len(w.data)-len(w.data)/leastSaving {
		payload, codec = w.packed, codecS2
	}
	if err := w.writeBlock(payload, codec, &w.dataAt); err != nil {
		return err
	}
	if len(w.index) == 0 {
		w.indexAt.firstKey = w.dataAt.firstKey
	}
	w.indexAt.lastKey, w.indexAt.lastLSN = w.dataAt.lastKey, w.dataAt.lastLSN
	w.data, w.index = w.data[:0], w.dataAt.append(w.index)
	if len(w.index) < pointersPerIndex*pointerSize {
		return nil
	}
	return w.endIndex()
}

func (w *Writer) endIndex() error {
	if len(w.index) == 0 {
		return nil
	}
	err := w.writeBlock(w.index, codecNone, &w.indexAt)
	w.index, w.root = w.index[:0], w.indexAt.append(w.root)
	return err
}

func (w *Writer) writeBlock(payload []byte, codec byte, at *pointer) error {
	block := append(payload, codec)
	at.offset, at.size, at.checksum = w.size, uint32(len(block)), crc32.Checksum(block, castagnoli)
	w.size += int64(len(block))
	_, err := w.out.Write(block)
	return err
}
