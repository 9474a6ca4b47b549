package pack

import (
	"errors"
	"io"
	"os"
	"regexp"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/postgres/wal"
)

var (
	labelStart       = regexp.MustCompile(`(?m)^START WAL LOCATION: (\S+)`)
	labelFromStandby = regexp.MustCompile(`(?m)^BACKUP FROM: standby`)
	labelIncremental = regexp.MustCompile(`(?m)^INCREMENTAL FROM`)
	mappedTablespace = regexp.MustCompile(`(?m)^(\d+) `)
	segmentName      = regexp.MustCompile(`^[0-9A-F]{24}$`)
)

// timelineDigits start a segment's name.
const timelineDigits = 8

// log is the WAL in a backup's pg_wal.
type log struct {
	origin schemas.LogOrigin
	// segments holds the file of the latest timeline for each name, less its timeline.
	// After a switch, that file has the older timeline's part of the segment too.
	segments map[string]string
}

// openBackup finds where the backup's WAL makes it consistent, and checks it up to there.
func (d *Dir) openBackup(label []byte) error {
	match := labelStart.FindSubmatch(label)
	if match == nil || d.backup.Start.UnmarshalText(match[1]) != nil {
		return refuse("%s is malformed: take the backup again", d.file("backup_label"))
	}
	if labelIncremental.Match(label) {
		return refuse("%s is an incremental backup: make a whole one of it with pg_combinebackup", d.path)
	}
	if err := d.checkTablespaces(); err != nil {
		return err
	}
	d.log = log{origin: d.cluster.Origin(wal.EndBefore(d.backup.Start, d.cluster.WALSegmentSize)), segments: map[string]string{}}
	entries, _ := os.ReadDir(d.file("pg_wal")) // The scan says what is missing.
	for _, entry := range entries {
		if segmentName.MatchString(entry.Name()) {
			d.log.segments[entry.Name()[timelineDigits:]] = d.file("pg_wal/" + entry.Name())
		}
	}
	// A standby logs no end, and its pg_control is the last file that it sends.
	isEnd := func(rec *wal.Record) bool { return rec.EndsBackup(d.backup.Start) }
	if labelFromStandby.Match(label) {
		isEnd = func(rec *wal.Record) bool { return rec.End >= max(d.cluster.ConsistentAt(), d.cluster.CheckpointEnd()) }
	}
	end := &endFinder{decoder: wal.NewDecoder(d.log.origin, d.log.origin.Start), isEnd: isEnd}
	if err := d.log.write(end, ^schemas.LSN(0)); end.at == 0 {
		return refuse("the WAL in %s does not reach the backup's end (%w): take the backup with --wal-method=stream, or copy the segments there from the archive", d.file("pg_wal"), err)
	}
	d.backup.End = end.at
	return nil
}

// checkTablespaces refuses an unpacked tar backup whose links PostgreSQL has yet to make.
func (d *Dir) checkTablespaces() error {
	list, _ := os.ReadFile(d.file("tablespace_map")) // A plain backup has none.
	for _, match := range mappedTablespace.FindAllSubmatch(list, -1) {
		if place := d.file("pg_tblspc/" + string(match[1])); !isDir(place) {
			return refuse("a tablespace of the backup is not in place: unpack it into %s", place)
		}
	}
	return nil
}

func isDir(path string) bool {
	info, err := os.Stat(path)
	return err == nil && info.IsDir()
}

// endFinder is a writer that fails once it has seen the record that it looks for.
type endFinder struct {
	decoder *wal.Decoder
	isEnd   func(*wal.Record) bool
	at      schemas.LSN
}

var errFound = errors.New("found")

func (f *endFinder) Write(data []byte) (int, error) {
	for f.decoder.Feed(data); ; {
		rec, err := f.decoder.Next()
		if rec == nil {
			return len(data), err
		}
		if f.isEnd(rec) {
			f.at = rec.End
			return len(data), errFound
		}
	}
}

// WriteWAL writes the WAL from the backup's start to its end.
func (d *Dir) WriteWAL(w io.Writer) error { return d.log.write(w, d.backup.End) }

func (l log) write(w io.Writer, end schemas.LSN) error {
	size := schemas.LSN(l.origin.SegmentSize)
	for at := l.origin.Start; at < end; at += size - at%size {
		path, found := l.segments[wal.SegmentName(at, l.origin.SegmentSize)[timelineDigits:]]
		if !found {
			return refuse("no segment holds %s", at)
		}
		file, err := os.Open(path)
		if err != nil {
			return refuse("%w", err)
		}
		length := int64(min(size-at%size, end-at))
		_, err = io.CopyN(w, io.NewSectionReader(file, int64(at%size), length), length)
		if err = errors.Join(err, file.Close()); err != nil {
			return err
		}
	}
	return nil
}
