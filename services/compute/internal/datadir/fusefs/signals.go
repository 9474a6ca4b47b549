package fusefs

import (
	"context"
	"errors"
	"fmt"
	"os"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/pgvarve/varve/services/compute/internal/datadir/lazy"
)

const (
	// deathCheckInterval is how often an interrupted caller is looked at.
	deathCheckInterval = 20 * time.Millisecond
	// fatalSignals end a PostgreSQL process at once. SIGQUIT is its immediate shutdown.
	fatalSignals = 1<<(syscall.SIGKILL-1) | 1<<(syscall.SIGQUIT-1)
)

// despiteSignals runs an operation that may wait for a fetch, and gives up only if
// the caller is dying.
//
// The kernel interrupts a request for any signal. PostgreSQL gets many, and not all
// its reads are repeated after EINTR. Yet a process cannot die before its request is
// answered, and the kernel interrupts a request only once: a SIGKILL that follows
// another signal must be looked for.
func despiteSignals(request context.Context, operation func(context.Context) error) error {
	err := operation(request)
	for errors.Is(err, lazy.ErrInterrupted) {
		if caller, ok := fuse.FromContext(request); !ok || dying(caller.Pid) {
			break
		}
		ctx, cancel := context.WithTimeout(context.Background(), deathCheckInterval)
		err = operation(ctx)
		cancel()
	}
	return err
}

// dying reports whether a fatal signal waits for the thread. One that cannot be
// inspected counts as dying: EINTR does less harm than a process that cannot be killed.
func dying(thread uint32) bool {
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", thread))
	if err != nil {
		return true
	}
	pending := signalSet(string(status), "SigPnd") | signalSet(string(status), "ShdPnd")
	return pending&^signalSet(string(status), "SigBlk")&fatalSignals != 0
}

func signalSet(status, field string) uint64 {
	_, rest, _ := strings.Cut(status, "\n"+field+":\t")
	digits, _, _ := strings.Cut(rest, "\n")
	set, _ := strconv.ParseUint(digits, 16, 64) // An absent field is the empty set.
	return set
}
