package postmaster

import (
	"bufio"
	"io"
	"log/slog"
	"strings"
	"sync"
)

const (
	maxLineBytes = 2048 // A longer line is logged in pieces.
	keptLines    = 8
	readyLine    = "database system is ready to accept connections"
)

// serverLog passes PostgreSQL's output on to the agent's log, and keeps the last lines.
type serverLog struct {
	ready chan struct{}
	ended chan struct{}

	mu   sync.Mutex
	tail []string
}

func followLog(output io.ReadCloser, logger *slog.Logger) *serverLog {
	l := &serverLog{ready: make(chan struct{}), ended: make(chan struct{})}
	go l.follow(output, logger)
	return l
}

func (l *serverLog) follow(output io.ReadCloser, logger *slog.Logger) {
	defer close(l.ended)
	defer output.Close()
	announce := sync.OnceFunc(func() { close(l.ready) })
	for lines := bufio.NewReaderSize(output, maxLineBytes); ; {
		raw, _, err := lines.ReadLine()
		if err != nil {
			return
		}
		line := string(raw)
		if strings.HasSuffix(line, readyLine) {
			announce()
		}
		l.keep(line)
		logger.Info("postgres", "line", line)
	}
}

func (l *serverLog) keep(line string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.tail = append(l.tail[max(0, len(l.tail)+1-keptLines):], line)
}

func (l *serverLog) lastWords() string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return strings.Join(l.tail, "\n")
}
