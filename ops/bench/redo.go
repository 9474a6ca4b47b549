package main

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"testing"
	"time"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/postgres/redo"
	"github.com/pgvarve/varve/services/postgres/wal"
	"github.com/pgvarve/varve/services/postgres/waltest"
)

// measureRedo replays a real server's WAL in order, so each record meets the page it was
// logged for. A figure is the mean over a type's records, and includes reading the clock.
func measureRedo(b bench) (rows []row, err error) {
	log, err := captureRedoLog()
	if err != nil {
		return nil, err
	}
	byType := map[string]samples{}
	for range b.rounds {
		means, err := log.time()
		if err != nil {
			return nil, err
		}
		for name, ns := range means {
			byType[name] = append(byType[name], ns)
		}
	}
	for _, name := range slices.Sorted(maps.Keys(byType)) {
		rows = append(rows, row{measure: fmt.Sprintf("redo of %s, ns a record", name), baseline: "-", ours: byType[name]})
	}
	allocations, records, err := log.allocations(wal.RmgrHeap, wal.RmgrHeap2, wal.RmgrBtree)
	if err == nil && allocations > 0 {
		err = fmt.Errorf("heap and B-tree redo allocated %v times, and must not at all", allocations)
	}
	return append(rows, row{measure: fmt.Sprintf("allocations in redo of %d heap and B-tree records", records), baseline: "-", ours: samples{allocations}}), err
}

// redoLog is WAL as a pageserver holds it: cut into changes.
type redoLog struct {
	records []redoRecord
	pages   map[pageAddress]*redoPage
}

type pageAddress struct {
	rel   schemas.RelTag
	block schemas.BlockNumber
}

type redoPage struct {
	block       schemas.BlockNumber
	first, data [schemas.PageSize]byte
}

type redoRecord struct {
	name    string
	rmgr    wal.Rmgr
	end     schemas.LSN
	pages   []*redoPage
	changes [][]byte // One for each page.
}

// reporter keeps the reason for a failure, which testing.Benchmark would drop.
type reporter struct {
	*testing.B
	err *error
}

func (r reporter) Fatal(args ...any) { r.Fatalf("%s", fmt.Sprint(args...)) }

func (r reporter) Fatalf(format string, args ...any) {
	*r.err = fmt.Errorf(format, args...)
	r.FailNow()
}

// captureRedoLog runs the tests' workloads. testing.Benchmark only lends them a testing.TB.
func captureRedoLog() (*redoLog, error) {
	var log *redoLog
	var err error
	testing.Benchmark(func(b *testing.B) {
		if log != nil {
			return
		}
		t := reporter{b, &err}
		capture := waltest.Run(t, waltest.Options{Settings: []string{"full_page_writes=off"}},
			waltest.Heap, waltest.Btree, waltest.Hash, waltest.Gin, waltest.Gist, waltest.SPGist, waltest.BRIN, waltest.Catalog)
		log = &redoLog{pages: map[pageAddress]*redoPage{}}
		for rec := range capture.Records(t) {
			if err := log.add(capture, rec); err != nil {
				t.Fatal(err)
			}
		}
	})
	if log == nil && err == nil {
		err = errors.New("the workloads did not run; try go test ./services/postgres/redo")
	}
	return log, err
}

func (l *redoLog) add(capture *waltest.Capture, rec *wal.Record) error {
	cut := redoRecord{name: rec.Name(), rmgr: rec.Rmgr, end: rec.End}
	for i, b := range rec.Blocks {
		change, _, err := redo.AppendChange(nil, rec, i)
		if err != nil {
			return err
		}
		at := pageAddress{b.Rel, b.Number}
		if l.pages[at] == nil {
			l.pages[at] = &redoPage{block: b.Number}
			copy(l.pages[at].first[:], waltest.Page(capture.Before, b.Rel, b.Number))
		}
		cut.pages, cut.changes = append(cut.pages, l.pages[at]), append(cut.changes, change)
	}
	if len(cut.pages) > 0 {
		l.records = append(l.records, cut)
	}
	return nil
}

func (l *redoLog) rewind() {
	for _, p := range l.pages {
		p.data = p.first
	}
}

func (r *redoRecord) apply() error {
	for i, p := range r.pages {
		if err := redo.Apply(p.data[:], p.block, r.end, r.changes[i]); err != nil {
			return err
		}
	}
	return nil
}

// time returns the mean nanoseconds of each record type.
func (l *redoLog) time() (map[string]float64, error) {
	l.rewind()
	ns, counts := map[string]float64{}, map[string]float64{}
	for _, r := range l.records {
		began := time.Now()
		err := r.apply()
		took := time.Since(began)
		if err != nil {
			return nil, err
		}
		ns[r.name] += float64(took.Nanoseconds())
		counts[r.name]++
	}
	for name := range ns {
		ns[name] /= counts[name]
	}
	return ns, nil
}

// allocations counts those of one pass over the managers' records, and the images that
// their pages may start from.
func (l *redoLog) allocations(managers ...wal.Rmgr) (allocations float64, records int, err error) {
	const passes = 5 // The mean is rounded down, so a stray one in another goroutine is not counted.
	allocations = testing.AllocsPerRun(passes, func() {
		l.rewind()
		records = 0
		for _, r := range l.records {
			wanted := slices.Contains(managers, r.rmgr)
			if wanted {
				records++
			}
			if err == nil && (wanted || r.rmgr == wal.RmgrXLOG) {
				err = r.apply()
			}
		}
	})
	return allocations, records, err
}
