package redo_test

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"slices"
	"testing"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pgproc/pgtest"
	"github.com/pgvarve/varve/services/postgres/redo"
	"github.com/pgvarve/varve/services/postgres/wal"
	"github.com/pgvarve/varve/services/postgres/waltest"
)

const (
	pageHeaderSize   = 24
	blocksPerMapPage = (schemas.PageSize - pageHeaderSize) * 4
	opTruncate       = 0x20 // Of wal.RmgrStorage.

	gistNSNAt       = schemas.PageSize - 16
	gistFlagsAt     = schemas.PageSize - 4
	gistFollowRight = 0x08
)

var le = binary.LittleEndian

type address struct {
	rel   schemas.RelTag
	block schemas.BlockNumber
}

// sample is a real record's block, with the page that it met.
type sample struct {
	name           string
	rec            *wal.Record
	index          int
	before, change []byte
}

func (s sample) block() schemas.BlockNumber { return s.rec.Blocks[s.index].Number }

// replay is a capture played from its first record to its last. Pages are never reset
// from the images that they are compared with, so a fault cannot be papered over.
type replay struct {
	capture  *waltest.Capture
	variants []variant
	pages    map[address][]byte
	seen     map[string]int // By case: see casesOf.
	samples  []sample       // One for each record type and block ID, and each variant.
	compared int
	faults   []string
}

var replays = map[string]*replay{}

func cached(t testing.TB, name string, options waltest.Options) *replay {
	if name = fmt.Sprint(name, pgtest.Version(t)); replays[name] == nil {
		r := &replay{variants: variantsOf(pgtest.Version(t)), pages: map[address][]byte{}, seen: map[string]int{}}
		r.capture = waltest.Run(t, options, waltest.Heap, waltest.Btree, waltest.Hash, waltest.Gin, waltest.Gist,
			waltest.SPGist, waltest.BRIN, waltest.Catalog, waltest.Images)
		for rec := range r.capture.Records(t) {
			r.play(t, rec)
		}
		replays[name] = r
	}
	return replays[name]
}

// checked runs as an endpoint does, but every record also carries the pages it left.
func checked(t testing.TB) *replay {
	compression := "lz4"
	if !slices.Contains(compressionsOf(pgtest.Version(t)), compression) {
		compression = "off"
	}
	return cached(t, "checked", waltest.Options{Checksums: true,
		Settings: []string{"full_page_writes=off", "wal_consistency_checking=all", "wal_compression=" + compression}})
}

// imaged runs with images that replace redo, and with the additions of logical decoding.
func imaged(t testing.TB) *replay {
	return cached(t, "imaged", waltest.Options{Settings: []string{"full_page_writes=on", "wal_level=logical"}})
}

// allSamples has each record type's blocks and variants, and an image in each compression.
func allSamples(t testing.TB) []sample {
	samples := slices.Clone(checked(t).samples)
	for _, compression := range compressionsOf(pgtest.Version(t)) {
		if name := "image/" + compression; !slices.ContainsFunc(samples, func(s sample) bool { return s.name == name }) {
			samples = append(samples, imaged(t).sample(t, name))
		}
	}
	return append(samples, withEarlyImage(checked(t).sample(t, "Gist/PAGE_UPDATE/block1")),
		withPlainTIDs(checked(t).sample(t, "Gin/VACUUM_DATA_LEAF_PAGE/block0")))
}

func (r *replay) page(at address) []byte {
	if r.pages[at] == nil {
		r.pages[at] = make([]byte, schemas.PageSize)
		copy(r.pages[at], waltest.Page(r.capture.Before, at.rel, at.block))
	}
	return r.pages[at]
}

func (r *replay) play(t testing.TB, rec *wal.Record) {
	// The blocks go first, so that a map page among them is right by its own change.
	for i := range rec.Blocks {
		r.playBlock(t, rec, i)
	}
	for _, c := range redo.VisibilityClears(nil, rec) {
		r.seen[fmt.Sprintf("%s clears %d", rec.Name(), c.Bits)]++
		r.clearMap(c.Rel, c.Block, c.Bits)
	}
	if rec.Rmgr == wal.RmgrStorage && rec.Op() == opTruncate {
		r.truncate(rec.Main)
	}
}

func (r *replay) playBlock(t testing.TB, rec *wal.Record, index int) {
	b := rec.Blocks[index]
	bare := withoutCheckImages(rec)
	change, standsAlone, err := redo.AppendChange(nil, bare, index)
	must(t, err)
	if same, _, _ := redo.AppendChange(nil, rec, index); !bytes.Equal(same, change) {
		r.fault(rec, b, "an image that is not for applying got into the change")
	}
	page := r.page(address{b.Rel, b.Number})
	if standsAlone {
		copy(page, bytes.Repeat([]byte{0xA5}, len(page)))
	}
	cases := r.casesOf(rec, b)
	// A later one meets a fuller page than the first.
	if n := r.seen[cases[0]]; n == 0 || n == 10 {
		r.samples = slices.DeleteFunc(r.samples, func(s sample) bool { return s.name == cases[0] })
		r.samples = append(r.samples, sample{cases[0], bare, index, bytes.Clone(page), change})
	}
	for i, name := range cases {
		if i > 0 && !b.Image.Apply && r.seen[name] == 0 {
			r.samples = append(r.samples, sample{name, bare, index, bytes.Clone(page), change})
		}
		r.seen[name]++
	}
	if err := redo.Apply(page, b.Number, rec.End, change); err != nil {
		r.fault(rec, b, err.Error())
	}
	if lsn := schemas.LSN(le.Uint32(page))<<32 | schemas.LSN(le.Uint32(page[4:])); len(change) > 0 && lsn != rec.End {
		r.fault(rec, b, "the page's LSN is "+lsn.String())
	}
	if len(b.Image.Data) > 0 && !b.Image.Apply {
		r.compared++
		if diff := difference(page, expected(t, rec, b), b.Number); diff != "" {
			r.fault(rec, b, diff)
		}
	}
}

// expected returns the page that the server had after a record. That is the image, but
// for a GiST page whose split the record completes: it gets its NSN afterwards. The
// page's later images, and the server's files, show that this correction is right.
func expected(t testing.TB, rec *wal.Record, b wal.Block) []byte {
	page := unpackAt(t, b.Image, rec.End)
	if completesGistSplit(rec, b) {
		copy(page[gistNSNAt:], page[:8])
		page[gistFlagsAt] &^= gistFollowRight
	}
	return page
}

func completesGistSplit(rec *wal.Record, b wal.Block) bool {
	return rec.Rmgr == wal.RmgrGist && (rec.Name() == "Gist/PAGE_UPDATE" && b.ID == 1 || rec.Name() == "Gist/PAGE_SPLIT" && b.ID == 0)
}

func (r *replay) fault(rec *wal.Record, b wal.Block, what string) {
	r.faults = append(r.faults, fmt.Sprintf("%s at %s, block ID %d (%d of %s): %s", rec.Name(), rec.Start, b.ID, b.Number, b.Rel, what))
}

func (r *replay) clearMap(rel schemas.RelTag, block schemas.BlockNumber, bits uint8) {
	rel.Fork = schemas.ForkVisibility
	entry := block % blocksPerMapPage
	r.page(address{rel, block / blocksPerMapPage})[pageHeaderSize+entry/4] &^= bits << (entry % 4 * 2)
}

// truncate takes | blocks 4 | tablespace 4 | database 4 | relation 4 |.
func (r *replay) truncate(main []byte) {
	rel := schemas.RelTag{Tablespace: schemas.OID(le.Uint32(main[4:])), Database: schemas.OID(le.Uint32(main[8:])), Relation: schemas.OID(le.Uint32(main[12:]))}
	for block := schemas.BlockNumber(le.Uint32(main)); block < blocksPerMapPage; block++ {
		delete(r.pages, address{rel, block})
		r.clearMap(rel, block, redo.AllVisible|redo.AllFrozen)
	}
}

// withoutCheckImages returns a deep copy of rec, as it would be without
// wal_consistency_checking.
func withoutCheckImages(rec *wal.Record) *wal.Record {
	bare := *rec
	bare.Main, bare.Blocks = bytes.Clone(rec.Main), slices.Clone(rec.Blocks)
	for i := range bare.Blocks {
		b := &bare.Blocks[i]
		if !b.Image.Apply {
			b.Image = wal.Image{}
		}
		b.Data, b.Image.Data = bytes.Clone(b.Data), bytes.Clone(b.Image.Data)
	}
	return &bare
}

func unpackAt(t testing.TB, image wal.Image, lsn schemas.LSN) []byte {
	const opImage = 0xB0
	image.Apply = true
	change, _, err := redo.AppendChange(nil, &wal.Record{Version: 15, Info: opImage, Blocks: []wal.Block{{Image: image}}}, 0)
	must(t, err)
	page := make([]byte, schemas.PageSize)
	must(t, redo.Apply(page, 0, lsn, change))
	return page
}

func difference(got, want []byte, block schemas.BlockNumber) string {
	hinted, wantHinted := got, want
	got, want = waltest.Mask(got, block), waltest.Mask(want, block)
	if bytes.Equal(got, want) {
		return falseHint(hinted, wantHinted)
	}
	at := 0
	for got[at] == want[at] {
		at++
	}
	end := min(at+16, len(got))
	return fmt.Sprintf("from byte %d, redo has %x and the server %x", at, got[at:end], want[at:end])
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
