package logs

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"
)

func write(t *testing.T, path, text string) {
	t.Helper()
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	if err == nil {
		_, err = file.WriteString(text)
	}
	if err = errors.Join(err, file.Close()); err != nil {
		t.Fatal(err)
	}
}

func lastWords(lines []Line) (words string) {
	for _, line := range lines {
		words += line.Text[strings.LastIndex(line.Text, " ")+1:]
	}
	return words
}

func TestLogsAreMergedByTime(t *testing.T) {
	dir := t.TempDir()
	write(t, filepath.Join(dir, "worker-1.log.1"), "time=2026-03-04T11:00:00.000+01:00 x\ntime=2026-03-04T11:00:01.000+01:00 a\n")
	write(t, filepath.Join(dir, "worker-1.log"), "time=2026-03-04T11:00:03.500+01:00 c\nwith no time d\n")
	write(t, filepath.Join(dir, "catalog-1.log"), "2026-03-04 10:00:02.000 UTC [7] LOG: b\n")
	write(t, filepath.Join(dir, "temporal-1.log"), `{"level":"error","ts":"2026-03-04T05:00:04.000-0500"} e`+"\nunfinished")
	for most, want := range map[int]string{3: "abcde", 1: "dbe", 0: ""} {
		r, lines, err := Open(dir, Processes(dir), most)
		if err != nil {
			t.Fatal(err)
		}
		r.Close()
		if got := lastWords(lines); got != want {
			t.Errorf("the last %d of each: got %q, want %q", most, got, want)
		}
	}
}

func TestFollowLosesNothingInARotation(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		dir := t.TempDir()
		path := filepath.Join(dir, "worker-1.log")
		write(t, path, "old\na")
		r, _, err := Open(dir, []string{"worker-1"}, 1)
		if err != nil {
			t.Fatal(err)
		}
		defer r.Close()
		write(t, path, "b\nc")
		if err := os.Rename(path, path+".1"); err != nil {
			t.Fatal(err)
		}
		write(t, path, "d\ne\n")
		var got string
		polls, enough := 0, errors.New("enough")
		err = r.Follow(t.Context(), func(lines []Line) error {
			for _, line := range lines {
				got += line.Text + ","
			}
			if polls++; polls == 3 {
				return enough
			}
			return nil
		})
		if !errors.Is(err, enough) || got != "ab,cd,e," {
			t.Errorf("got %q and %v", got, err)
		}
	})
}
