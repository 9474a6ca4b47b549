package control

import (
	"bytes"
	"os"
	"testing"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pgproc/pgtest"
	"github.com/pgvarve/varve/services/postgres/wal"
)

func TestScenarioControlFileOfLaterVersions(t *testing.T) { pgtest.OnLater(t, TestControlFile) }

// Real servers start from StartAt's files in the tests of the pageserver's pgdata.
func TestControlFile(t *testing.T) {
	data, err := os.ReadFile(pgtest.Init(t).Home.Path("data", "global", "pg_control"))
	if err != nil {
		t.Fatal(err)
	}
	file, err := Parse(data)
	if err != nil || !file.CleanlyStopped() || !bytes.Equal(file.Encode(), data) {
		t.Fatalf("initdb's file does not survive a round trip: %+v, %v", file, err)
	}
	if file.Version() != pgtest.Version(t) {
		t.Fatalf("the file is taken for version %d", file.Version())
	}

	t.Run("damage and other releases are refused", func(t *testing.T) {
		flipped, newer := bytes.Clone(data), file
		flipped[70] ^= 1
		newer.CatalogVersion++
		for name, bad := range map[string][]byte{"short": data[:290], "flipped": flipped, "newer": newer.Encode()} {
			if _, err := Parse(bad); err == nil || schemas.Retryable(err) {
				t.Errorf("%s: got %v", name, err)
			}
		}
	})

	t.Run("a start is at a record's end", func(t *testing.T) {
		if _, err := StartAt(schemas.Snapshot{LSN: 1<<24 + 100, LastRecord: 1 << 24, Control: data}); schemas.CodeOf(err) != schemas.CodeInvalid {
			t.Errorf("got %v", err)
		}
	})

	t.Run("the checkpoint's end is where a reader finds it", func(t *testing.T) {
		file := file
		file.WALSegmentSize = minSegmentSize
		for _, boundary := range []schemas.LSN{minSegmentSize + schemas.PageSize, 2 * minSegmentSize} {
			for at := boundary - 128; at <= boundary; at += recordAlignment {
				start, err := StartAt(schemas.Snapshot{LSN: at, LastRecord: at - 64, Control: file.Encode()})
				if err != nil {
					t.Fatal(err)
				}
				var log []byte
				for _, segment := range start.Segments {
					log = append(log, segment.Data...)
				}
				decoder := wal.NewDecoder(start.Origin, at)
				decoder.Feed(log[at%minSegmentSize:])
				rec, err := decoder.Next()
				made, _ := Parse(start.Control)
				if rec == nil || rec.Start != made.CheckpointAt || rec.End != made.CheckpointEnd() || rec.Prev != at-64 {
					t.Fatalf("at %s: the record is %+v (%v), but pg_control says %s to %s", at, rec, err, made.CheckpointAt, made.CheckpointEnd())
				}
			}
		}
	})
}
