package image

import (
	"errors"
	"fmt"
	"sync"

	"github.com/klauspost/compress/zstd"
	"github.com/pierrec/lz4/v4"

	"github.com/pgvarve/varve/services/postgres/redo/internal/fields"
	"github.com/pgvarve/varve/services/postgres/redo/internal/page"
	"github.com/pgvarve/varve/services/postgres/wal"
)

var errSize = errors.New("its image does not unpack to one page")

// decompress fills dst exactly, or fails.
func decompress(dst, src []byte, compression wal.Compression) (err error) {
	var size int
	switch compression {
	case wal.CompressionNone:
		copy(dst, src)
		size = len(src)
	case wal.CompressionPGLZ:
		size, err = unpackPGLZ(dst, src)
	case wal.CompressionLZ4:
		size, err = lz4.UncompressBlock(src, dst)
	case wal.CompressionZstd:
		size, err = unpackZstd(dst, src)
	default:
		return fields.ErrAction
	}
	if err != nil {
		return fmt.Errorf("its image does not unpack: %w", err)
	}
	if size != len(dst) {
		return errSize
	}
	return nil
}

// zstdMemory bounds what a damaged frame can make the decoder allocate.
const zstdMemory = 1 << 20

var zstdDecoder = sync.OnceValues(func() (*zstd.Decoder, error) {
	return zstd.NewReader(nil, zstd.WithDecoderConcurrency(0), zstd.WithDecoderMaxMemory(zstdMemory), zstd.WithDecodeAllCapLimit(true))
})

// The decoder's fast path writes a little past its output, so it cannot be given the page.
type zstdOutput [page.Size + 64]byte

var zstdOutputs = sync.Pool{New: func() any { return new(zstdOutput) }}

func unpackZstd(dst, src []byte) (int, error) {
	decoder, err := zstdDecoder()
	if err != nil {
		return 0, err
	}
	output := zstdOutputs.Get().(*zstdOutput)
	defer zstdOutputs.Put(output)
	unpacked, err := decoder.DecodeAll(src, output[:0])
	copy(dst, unpacked)
	return len(unpacked), err
}
