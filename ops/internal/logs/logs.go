// Package logs reads the log files of a local cluster, whether it runs or not.
package logs

import (
	"bytes"
	"context"
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"time"
)

const (
	pollInterval = 200 * time.Millisecond
	// maxLine is where a line with no end is cut.
	maxLine = 1 << 20
)

// Line is one line of one process's log.
type Line struct {
	Process string    `json:"process"` // Such as pageserver-2.
	Time    time.Time `json:"time,omitzero"`
	Text    string    `json:"text"`
}

// Processes returns the names of those that have a log in dir.
func Processes(dir string) (names []string) {
	entries, _ := os.ReadDir(dir) // A cluster that never ran has none.
	for _, entry := range entries {
		if name, ok := strings.CutSuffix(entry.Name(), ".log"); ok {
			names = append(names, name)
		}
	}
	return names
}

// Reader reads some processes' logs together.
type Reader struct{ files []*file }

// Open returns the last lines of the logs, at most so many of each, in the order of their
// times. The Reader goes on from there.
func Open(dir string, processes []string, most int) (*Reader, []Line, error) {
	r, lines := &Reader{}, []Line{}
	for _, process := range processes {
		f := &file{process: process, path: filepath.Join(dir, process+".log")}
		r.files = append(r.files, f)
		last, err := f.tail(most)
		if err != nil {
			r.Close()
			return nil, nil, err
		}
		lines = append(lines, last...)
	}
	return r, byTime(lines), nil
}

// Follow passes on new lines until ctx ends.
func (r *Reader) Follow(ctx context.Context, emit func([]Line) error) error {
	for {
		select {
		case <-ctx.Done():
			return nil
		case <-time.After(pollInterval):
		}
		var lines []Line
		for _, f := range r.files {
			more, err := f.next()
			if err != nil {
				return err
			}
			lines = append(lines, more...)
		}
		if err := emit(byTime(lines)); err != nil {
			return err
		}
	}
}

// Close closes the files.
func (r *Reader) Close() {
	for _, f := range r.files {
		_ = f.open.Close() // It was only read.
	}
}

func byTime(lines []Line) []Line {
	slices.SortStableFunc(lines, func(a, b Line) int { return a.Time.Compare(b.Time) })
	return lines
}

// file is one log. When full it is renamed to NAME.1, which bounds its size.
type file struct {
	process, path string
	open          *os.File
	partial       []byte    // A line whose end has not been written.
	last          time.Time // A line with no time of its own has that of the one before.
}

func (f *file) tail(most int) ([]Line, error) {
	text, err := f.read()
	if err != nil {
		return nil, err
	}
	if bytes.Count(text, []byte("\n")) < most {
		older, err := os.ReadFile(f.path + ".1")
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return nil, err
		}
		text = append(older, text...)
	}
	start := bytes.LastIndexByte(text, '\n')
	for ; most > 0 && start >= 0; most-- {
		start = bytes.LastIndexByte(text[:start], '\n')
	}
	return f.split(text[start+1:]), nil
}

func (f *file) next() ([]Line, error) {
	// Looked at first, so that the read below takes all that an old file will ever hold.
	now, nowErr := os.Stat(f.path)
	text, err := f.read()
	if err != nil || f.open == nil {
		return nil, err
	}
	had, err := f.open.Stat()
	if err != nil {
		return nil, err
	}
	if at, err := f.open.Seek(0, io.SeekCurrent); err != nil || nowErr == nil && !os.SameFile(now, had) || had.Size() < at {
		_ = f.open.Close() // It was only read.
		f.open = nil
	}
	return f.split(text), nil
}

// read returns what has been added since the last call.
func (f *file) read() (text []byte, err error) {
	if f.open == nil {
		if f.open, err = os.Open(f.path); errors.Is(err, fs.ErrNotExist) {
			return nil, nil // It is being rotated.
		} else if err != nil {
			return nil, err
		}
	}
	return io.ReadAll(f.open)
}

func (f *file) split(text []byte) (lines []Line) {
	text, f.partial = append(f.partial, text...), nil
	for line := range bytes.Lines(text) {
		line, ended := bytes.CutSuffix(line, []byte("\n"))
		if !ended && len(line) < maxLine {
			f.partial = bytes.Clone(line)
			break
		}
		if at, ok := timeOf(line); ok {
			f.last = at
		}
		lines = append(lines, Line{Process: f.process, Time: f.last, Text: string(line)})
	}
	return lines
}

// stamp matches the times of Varve, Temporal and PostgreSQL, near the start of a line.
var stamp = regexp.MustCompile(`^.{0,32}?(\d{4}-\d\d-\d\d)[T ](\d\d:\d\d:\d\d(?:\.\d+)?)(Z| UTC| GMT|[+-]\d\d:?\d\d)?`)

func timeOf(line []byte) (time.Time, bool) {
	parts := stamp.FindSubmatch(line)
	if parts == nil {
		return time.Time{}, false
	}
	layout, zone := time.DateTime, strings.NewReplacer(":", "", " UTC", "Z", " GMT", "Z").Replace(string(parts[3]))
	if zone != "" {
		layout += "Z0700"
	}
	at, err := time.ParseInLocation(layout, string(parts[1])+" "+string(parts[2])+zone, time.Local)
	return at, err == nil
}
