package cli

import (
	"fmt"
	"io"
	"os"
	"strings"
	"sync/atomic"
	"time"

	"github.com/vbauerster/mpb/v8"
	"github.com/vbauerster/mpb/v8/decor"
	"golang.org/x/term"

	"github.com/pgvarve/varve/schemas"
)

const (
	plainInterval = 2 * time.Second
	refreshRate   = 80 * time.Millisecond
	barWidth      = 24
)

// gauge is something under way.
type gauge struct {
	name     string
	progress *schemas.Progress // Nil if it does not count its work.
}

// display shows progress on standard error.
type display interface {
	// began and ended report a step. Each display prints one of the two.
	began(name string)
	ended(name string, status schemas.Status)
	// say prints a line that stays.
	say(line string)
	// show replaces what is under way.
	show(gauges ...gauge)
	close()
}

// newDisplay returns bars on a terminal, and plain lines elsewhere.
func newDisplay() display {
	if width, _, err := term.GetSize(int(os.Stderr.Fd())); err != nil || width == 0 || os.Getenv("TERM") == "dumb" {
		return &plainDisplay{out: os.Stderr, said: map[string]schemas.Progress{}}
	}
	return &barDisplay{bars: mpb.New(mpb.WithOutput(os.Stderr), mpb.WithRefreshRate(refreshRate))}
}

func describeProgress(p schemas.Progress) string {
	if p.Total == 0 {
		return p.String()
	}
	return fmt.Sprintf("%d%%, %s", p.Percent(), p)
}

// plainDisplay suits a log: it has no control characters, and repeats nothing.
type plainDisplay struct {
	out    io.Writer
	said   map[string]schemas.Progress
	saidAt time.Time
}

func (d *plainDisplay) began(name string)            { d.say(name) }
func (d *plainDisplay) ended(string, schemas.Status) {}
func (d *plainDisplay) say(line string)              { _, _ = fmt.Fprintln(d.out, "  "+line) } // Nobody may be reading.
func (d *plainDisplay) close()                       {}

func (d *plainDisplay) show(gauges ...gauge) {
	due, said := time.Since(d.saidAt) >= plainInterval, map[string]schemas.Progress{}
	for _, g := range gauges {
		said[g.name] = d.said[g.name]
		if g.progress != nil && *g.progress != said[g.name] && (due || g.progress.Percent() == 100) {
			d.say(g.name + ": " + describeProgress(*g.progress))
			said[g.name], d.saidAt = *g.progress, time.Now()
		}
	}
	d.said = said
}

// barDisplay keeps a row for each gauge below the lines that stay.
type barDisplay struct {
	bars *mpb.Progress
	rows []*barRow
}

type barRow struct {
	bar   *mpb.Bar
	gauge atomic.Pointer[gauge]
}

var marks = map[schemas.Status]string{schemas.StatusCompleted: "✓", schemas.StatusFailed: "✗", schemas.StatusCancelled: "-"}

func (d *barDisplay) began(string)                             {}
func (d *barDisplay) ended(name string, status schemas.Status) { d.write(marks[status] + " " + name) }
func (d *barDisplay) say(line string)                          { d.write("  " + line) }

func (d *barDisplay) write(line string) {
	if len(d.rows) == 0 {
		d.show(gauge{}) // Lines are flushed only with a row.
	}
	_, _ = fmt.Fprintln(d.bars, line) // Nobody may be reading.
}

func (d *barDisplay) show(gauges ...gauge) {
	for i, g := range gauges {
		if i == len(d.rows) {
			row, err := d.newRow(g)
			if err != nil {
				return // The terminal has gone.
			}
			d.rows = append(d.rows, row)
		}
		if d.rows[i].gauge.Store(&g); g.progress != nil {
			d.rows[i].bar.SetCurrent(int64(g.progress.Percent()))
		}
	}
	for len(d.rows) > len(gauges) {
		d.rows[len(d.rows)-1].bar.Abort(true)
		d.rows = d.rows[:len(d.rows)-1]
	}
}

func (d *barDisplay) newRow(first gauge) (row *barRow, err error) {
	row = &barRow{}
	row.gauge.Store(&first)
	bar := mpb.BarStyle().Lbound("").Filler("█").Tip("█").Padding("░").Rbound("").Build()
	barIfCounted := mpb.BarFillerFunc(func(w io.Writer, s decor.Statistics) error {
		if p := row.gauge.Load().progress; p == nil || p.Total == 0 {
			return nil
		}
		return bar.Fill(w, s)
	})
	name := decor.Any(func(decor.Statistics) string { return " " + row.gauge.Load().name })
	count := decor.Any(func(decor.Statistics) string {
		if p := row.gauge.Load().progress; p != nil {
			return describeProgress(*p)
		}
		return ""
	})
	// Born with no total, a bar does not end by itself when it is full.
	row.bar, err = d.bars.Add(0, barIfCounted, mpb.BarWidth(barWidth), mpb.PrependDecorators(decor.Spinner(nil), name), mpb.AppendDecorators(count))
	if err == nil {
		row.bar.SetTotal(100, false)
	}
	return row, err
}

func (d *barDisplay) close() {
	d.show()
	d.bars.Wait()
}

// oneLine keeps text that came from elsewhere from breaking a table or moving the cursor.
func oneLine(text string) string {
	return strings.Join(strings.FieldsFunc(text, func(r rune) bool { return r < ' ' || r >= 0x7f && r < 0xa0 }), " ")
}
