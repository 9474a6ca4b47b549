package wal_test

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"slices"
	"strings"
	"testing"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/postgres/wal"
)

const (
	segmentSize = 1 << 20
	segment     = schemas.LSN(1<<32 - segmentSize) // The next one has a new high half.
	page        = schemas.PageSize

	opNoop   = 0x20
	opSwitch = 0x40
)

var (
	le         = binary.LittleEndian
	castagnoli = crc32.MakeTable(crc32.Castagnoli)
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantError(t *testing.T, err error, code schemas.Code, text string) {
	t.Helper()
	if schemas.CodeOf(err) != code || !strings.Contains(err.Error(), text) {
		t.Fatalf("got %v, want a %s error with %q", err, code, text)
	}
}

func originAt(start schemas.LSN) schemas.LogOrigin {
	return schemas.LogOrigin{Start: start, SystemID: 42, SegmentSize: segmentSize, PGVersion: 15}
}

// decoded is a record, reduced to something that can be compared.
type decoded struct {
	start, end schemas.LSN
	sum        uint32 // Of its payloads.
}

// madeLog is a log of XLOG records, with what a reader should find in it.
type madeLog struct {
	origin  schemas.LogOrigin
	data    []byte
	records []decoded
}

func (l *madeLog) add(op uint8, size int) *madeLog {
	at, prev := l.origin, l.origin.Start-8
	at.Start += schemas.LSN(len(l.data))
	if len(l.records) > 0 {
		prev = l.records[len(l.records)-1].start
	}
	main := bytes.Repeat([]byte("0123456"), size)[:size]
	l.data = wal.AppendRecord(l.data, at, prev, wal.RmgrXLOG, op, main)
	l.records = append(l.records, decoded{wal.RecordStart(at.Start, segmentSize), l.origin.Start + schemas.LSN(len(l.data)), crc32.Checksum(main, castagnoli)})
	return l
}

func logAt(start schemas.LSN) *madeLog { return &madeLog{origin: originAt(start)} }

// decode feeds a Decoder and a Scanner alike, from one buffer that it keeps overwriting.
// It fails if their boundaries ever differ, or pass what was fed.
func decode(origin schemas.LogOrigin, log []byte, pieceSize func() int) (records []decoded, err error) {
	decoder, scanner := wal.NewDecoder(origin, origin.Start), wal.NewScanner(origin.Start, origin.SegmentSize)
	var piece []byte
	last := decoded{end: origin.Start}
	for fed := 0; fed < len(log); {
		piece = append(piece[:0], log[fed:min(fed+pieceSize(), len(log))]...)
		fed += len(piece)
		decoder.Feed(piece)
		for {
			rec, err := decoder.Next()
			if err != nil {
				return records, err
			}
			if rec == nil {
				break
			}
			last = decoded{rec.Start, rec.End, crc32.Checksum(rec.Main, castagnoli)}
			for _, b := range rec.Blocks {
				last.sum = crc32.Update(crc32.Update(last.sum, castagnoli, b.Data), castagnoli, b.Image.Data)
			}
			records = append(records, last)
		}
		if err := scanner.Feed(piece); err != nil || scanner.Boundary() != last.end || scanner.LastRecord() != last.start {
			return records, fmt.Errorf("the decoder is at %s, and the scanner at %s: %w", last.end, scanner.Boundary(), err)
		}
		if last.end > origin.Start+schemas.LSN(fed) {
			return records, fmt.Errorf("the boundary %s has not been fed", last.end)
		}
		clear(piece)
	}
	return records, nil
}

func byteByByte() int { return 1 }

func TestLogCanStartAndEndAtEveryKindOfBoundary(t *testing.T) {
	const checkpointSize = 88 // The record has 114 bytes, and 6 of padding.
	for name, log := range map[string]*madeLog{
		"at a segment's start":        logAt(segment).add(opNoop, checkpointSize),
		"in a segment's first page":   logAt(segment+400).add(opNoop, checkpointSize),
		"at a page's start":           logAt(segment+3*page).add(opNoop, checkpointSize),
		"just after a page's header":  logAt(segment+3*page+32).add(opNoop, checkpointSize),
		"ending with the page":        logAt(segment+3*page-120).add(opNoop, checkpointSize),
		"header across pages":         logAt(segment+3*page-8).add(opNoop, checkpointSize),
		"only the header in the page": logAt(segment+3*page-24).add(opNoop, checkpointSize),
		"body across pages":           logAt(segment+3*page-64).add(opNoop, checkpointSize),
		"across segments":             logAt(segment+segmentSize-16).add(opNoop, checkpointSize),
		"across many pages":           logAt(segment+page+80).add(opNoop, 3*page),
		"switch":                      logAt(segment+segmentSize-3*page-80).add(opSwitch, 0),
		"switch ending the segment":   logAt(segment+segmentSize-24).add(opSwitch, 0),
		"switch across segments":      logAt(segment+segmentSize-8).add(opSwitch, 0),
	} {
		t.Run(name, func(t *testing.T) {
			log.add(opNoop, 1)
			got, err := decode(log.origin, log.data, byteByByte)
			must(t, err)
			if !slices.Equal(got, log.records) {
				t.Fatalf("got %v, want %v", got, log.records)
			}
			lines := dump(t, log.origin, log.data, len(got))
			for i, rec := range got {
				if !strings.Contains(summarizeDumped(t, lines[i]), " 0 "+rec.start.String()) {
					t.Fatalf("want a record at %s, but pg_waldump has %s", rec.start, lines[i])
				}
			}
		})
	}
}

func TestNoDamagedByteGetsThrough(t *testing.T) {
	log := logAt(segment+segmentSize-200).add(opNoop, 30).add(opNoop, 300).add(opNoop, 6)
	refused := 0
	for at := range log.data {
		damaged := bytes.Clone(log.data)
		damaged[at] ^= 0x10
		got, err := decode(log.origin, damaged, byteByByte)
		// Padding, and the page's timeline and system id, carry nothing of a record.
		if len(got) > len(log.records) || !slices.Equal(got, log.records[:len(got)]) {
			t.Fatalf("damage at %d gave %v", at, got)
		}
		if len(got) < len(log.records) {
			refused++
		}
		if err != nil {
			wantError(t, err, schemas.CodeBroken, "the WAL at ")
		}
	}
	const unread = 7 + 4 + 4 + 8 // The second record's padding, and the header's timeline, pad and system id.
	if want := len(log.data) - unread; refused != want {
		t.Fatalf("%d damaged bytes were refused, want %d", refused, want)
	}
}

func TestScannerStopsAtTheLastSoundRecord(t *testing.T) {
	log := logAt(segment+400).add(opNoop, 30).add(opNoop, 30)
	scanner := wal.NewScanner(log.origin.Start, segmentSize)
	log.data[len(log.data)-10]++
	wantError(t, scanner.Feed(log.data), schemas.CodeBroken, "checksum")
	wantError(t, scanner.Feed(nil), schemas.CodeBroken, "checksum")
	if scanner.Boundary() != log.records[0].end {
		t.Fatalf("the boundary is %s, want %s", scanner.Boundary(), log.records[0].end)
	}
}

func TestRecordCutOffByACrashIsSkipped(t *testing.T) {
	const flagsAt, overwrites = 2, 0x08
	torn, next := logAt(segment+page-64).add(opNoop, 200), logAt(segment+page).add(opNoop, 30)
	log := slices.Concat(torn.data[:64], next.data)
	_, err := decode(torn.origin, log, byteByByte)
	wantError(t, err, schemas.CodeBroken, "spans")
	log[64+flagsAt] |= overwrites
	got, err := decode(torn.origin, log, byteByByte)
	must(t, err)
	if !slices.Equal(got, next.records) {
		t.Fatalf("got %v, want %v", got, next.records)
	}
}

func TestPageWithAnotherMagicNumberIsRefused(t *testing.T) {
	log := logAt(segment).add(opNoop, 30)
	log.data[0]++
	wantError(t, wal.NewScanner(segment, segmentSize).Feed(log.data), schemas.CodeBroken, "not from a PostgreSQL that Varve runs")
	_, err := decode(log.origin, log.data, byteByByte)
	wantError(t, err, schemas.CodeBroken, "not from PostgreSQL 15")
}

func TestLogOfAnotherVersionIsRefused(t *testing.T) {
	log := logAt(segment).add(opNoop, 30)
	log.origin.PGVersion = 17
	decoder := wal.NewDecoder(log.origin, segment)
	decoder.Feed(log.data)
	_, err := decoder.Next()
	wantError(t, err, schemas.CodeBroken, "not from PostgreSQL 17")

	// A Scanner takes the version of the first page that it meets.
	log.add(opNoop, schemas.PageSize)
	wantError(t, wal.NewScanner(segment, segmentSize).Feed(log.data), schemas.CodeBroken, "not from PostgreSQL 15")
}

func TestImpossibleStartIsRefused(t *testing.T) {
	wantError(t, wal.NewScanner(segment+401, segmentSize).Feed(nil), schemas.CodeInvalid, "record's end")
	wantError(t, wal.NewScanner(segment+32, segmentSize).Feed(nil), schemas.CodeInvalid, "record's end")
	wantError(t, wal.NewScanner(segment, 0).Feed(nil), schemas.CodeInvalid, "segment size")
}

func TestFeedingAheadKeepsEveryRecord(t *testing.T) {
	log := logAt(segment+400).add(opNoop, 30).add(opNoop, 300)
	decoder := wal.NewDecoder(log.origin, log.origin.Start)
	for piece := range slices.Chunk(log.data, 50) {
		decoder.Feed(piece)
	}
	for _, want := range log.records {
		rec, err := decoder.Next()
		must(t, err)
		if got := (decoded{rec.Start, rec.End, crc32.Checksum(rec.Main, castagnoli)}); got != want {
			t.Fatalf("got %v, want %v", got, want)
		}
	}
}

// FuzzStream varies a log's framing.
func FuzzStream(f *testing.F) {
	log := logAt(segment+segmentSize-64).add(opNoop, 300).add(opNoop, 0)
	f.Add(log.data, uint8(7))
	f.Fuzz(func(t *testing.T, data []byte, piece uint8) {
		if _, err := decode(log.origin, data, func() int { return int(piece) + 1 }); err != nil {
			wantError(t, err, schemas.CodeBroken, "the WAL at ")
		}
	})
}

// FuzzRecordBody gives each body a right checksum, so that it reaches the parser.
func FuzzRecordBody(f *testing.F) {
	const headerSize, checksumAt, longest = 24, 20, 4000
	c, seen := captured(f), map[string]bool{}
	for rec := range c.Records(f) {
		raw := c.WAL[rec.Start-c.Origin.Start : rec.End-c.Origin.Start]
		if rec.Start/page == rec.End/page && !seen[rec.Name()] {
			seen[rec.Name()] = true
			f.Add(raw[headerSize:le.Uint32(raw)])
		}
	}
	f.Fuzz(func(t *testing.T, body []byte) {
		body = body[:min(len(body), longest)]
		header := make([]byte, checksumAt)
		le.PutUint32(header, uint32(headerSize+len(body)))
		header = le.AppendUint32(header, crc32.Checksum(slices.Concat(body, header), castagnoli))
		records, err := decode(originAt(segment+400), slices.Concat(header, body, make([]byte, 7)), func() int { return 100 })
		if err != nil {
			wantError(t, err, schemas.CodeBroken, "the WAL at ")
		} else if len(records) != 1 {
			t.Fatalf("got %d records", len(records))
		}
	})
}
