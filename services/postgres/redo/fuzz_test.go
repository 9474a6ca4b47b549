package redo_test

import (
	"bytes"
	"math/rand/v2"
	"testing"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/postgres/redo"
	"github.com/pgvarve/varve/services/postgres/wal"
)

var fence = bytes.Repeat([]byte{0xEE}, 256)

// applyFenced applies a change to a page that has spare capacity, as one in a batch has.
func applyFenced(t *testing.T, before []byte, block schemas.BlockNumber, change []byte) {
	buffer := bytes.Join([][]byte{fence, before, fence}, nil)
	original := bytes.Clone(change)
	err := redo.Apply(buffer[len(fence):][:schemas.PageSize], block, 1, change)
	if err != nil && schemas.CodeOf(err) != schemas.CodeBroken {
		t.Fatalf("%v is not a %s error", err, schemas.CodeBroken)
	}
	if !bytes.HasPrefix(buffer, fence) || !bytes.HasSuffix(buffer, fence) || !bytes.Equal(change, original) {
		t.Fatalf("the change %x wrote outside its page", original)
	}
}

func replayFenced(t *testing.T, s sample, rec *wal.Record) {
	redo.VisibilityClears(nil, rec)
	if change, _, err := redo.AppendChange(nil, rec, s.index); err == nil {
		applyFenced(t, s.before, s.block(), change)
	}
}

// damage returns a copy of data with a few bytes changed, most often near its ends,
// where the lengths and offsets are.
func damage(random *rand.Rand, data []byte) []byte {
	data = bytes.Clone(data)
	for n := 1 + random.IntN(3); n > 0 && len(data) > 0; n-- {
		at := random.IntN(min(len(data), 8<<random.IntN(11)))
		if random.IntN(4) == 0 {
			at = len(data) - 1 - at
		}
		data[at] = [...]byte{0, 0xFF, data[at] + 1, data[at] - 1, byte(random.Uint32())}[random.IntN(5)]
	}
	return data
}

func TestDamagedInputNeitherPanicsNorLeavesThePage(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	samples := allSamples(t)
	for _, s := range samples {
		for size := range min(len(s.change), 64) {
			applyFenced(t, s.before, s.block(), s.change[:size])
		}
		for _, other := range samples {
			applyFenced(t, other.before, s.block(), s.change)
		}
		for range 400 {
			applyFenced(t, s.before, s.block(), damage(random, s.change))
			applyFenced(t, damage(random, s.before), s.block(), s.change)
			rec := withoutCheckImages(s.rec)
			rec.Main = damage(random, rec.Main[:len(rec.Main)-random.IntN(len(rec.Main)+1)*random.IntN(2)])
			rec.Blocks[s.index].Data = damage(random, rec.Blocks[s.index].Data)
			replayFenced(t, s, rec)
		}
	}
}

// FuzzApply varies a real change, and patches the page that it met.
func FuzzApply(f *testing.F) {
	samples := allSamples(f)
	for i, s := range samples {
		f.Add(uint8(i), s.change, uint16(pageHeaderSize), []byte{})
	}
	f.Fuzz(func(t *testing.T, which uint8, change []byte, patchAt uint16, patch []byte) {
		s := samples[int(which)%len(samples)]
		page := bytes.Clone(s.before)
		copy(page[patchAt%schemas.PageSize:], patch)
		applyFenced(t, page, s.block(), change)
	})
}

// FuzzAppendChange varies a real record.
func FuzzAppendChange(f *testing.F) {
	samples := allSamples(f)
	for i, s := range samples {
		b := s.rec.Blocks[s.index]
		f.Add(uint8(i), s.rec.Info, b.ID, s.rec.Main, b.Data)
	}
	f.Fuzz(func(t *testing.T, which, info, id uint8, main, data []byte) {
		s := samples[int(which)%len(samples)]
		rec := withoutCheckImages(s.rec)
		rec.Info, rec.Main, rec.Blocks[s.index].ID, rec.Blocks[s.index].Data = info, main, id, data
		replayFenced(t, s, rec)
	})
}
