package local

import (
	"bytes"
	"os"
	"sync"
)

const (
	maxLogBytes = 16 << 20
	tailLines   = 10
)

// logFile is a process's log. When full it moves to NAME.1, over the one before.
type logFile struct {
	path string

	mu   sync.Mutex
	file *os.File
	size int64
}

// Write never fails: a process must not stop because its log cannot be written.
func (l *logFile) Write(text []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.size > maxLogBytes {
		l.closeLocked()
		_ = os.Rename(l.path, l.path+".1")
	}
	if l.file == nil {
		l.openLocked()
	}
	n, _ := l.file.Write(text)
	l.size += int64(n)
	return len(text), nil
}

func (l *logFile) openLocked() {
	l.file, _ = os.OpenFile(l.path, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	if info, err := l.file.Stat(); err == nil {
		l.size = info.Size()
	}
}

func (l *logFile) close() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.closeLocked()
}

func (l *logFile) closeLocked() {
	_ = l.file.Close()
	l.file, l.size = nil, 0
}

// tail returns the last lines of a log, to explain a failure.
func tail(path string) string {
	text, err := os.ReadFile(path)
	if err != nil {
		return err.Error()
	}
	lines := bytes.Split(bytes.TrimSpace(text), []byte("\n"))
	return string(bytes.Join(lines[max(0, len(lines)-tailLines):], []byte("\n")))
}
