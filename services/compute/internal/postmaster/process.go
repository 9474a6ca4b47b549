package postmaster

import (
	"context"
	"fmt"
	"log/slog"
	"net"
	"os"
	"os/exec"
	"runtime"
	"strconv"
	"syscall"
	"time"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pgproc"
)

const (
	// quitTimeout outlasts the 5 s after which a postmaster kills its stubborn children.
	quitTimeout = 7 * time.Second
	// lastWordsTimeout bounds the wait for a log that an orphaned backend keeps open.
	lastWordsTimeout = 200 * time.Millisecond
)

// Process is one run of a postmaster.
type Process struct {
	Port int

	version   schemas.PGVersion
	databases []string // For the agent's own sessions, to be tried in order.
	home      *pgproc.Home
	cmd       *exec.Cmd
	log       *serverLog
	exited    chan struct{}
}

// Start runs PostgreSQL in a prepared home, on another port if the one in options is taken.
// Until Admit, it refuses all but the agent.
func Start(install pgproc.Install, home *pgproc.Home, options Options, logger *slog.Logger) (_ *Process, err error) {
	if options.Port, err = freePort(options.Port); err != nil {
		return nil, fmt.Errorf("cannot find a port for PostgreSQL: %w", err)
	}
	output, input, err := os.Pipe()
	if err != nil {
		return nil, err
	}
	defer input.Close()
	p := &Process{Port: options.Port, version: install.Version, home: home, log: followLog(output, logger), exited: make(chan struct{})}
	if p.databases = []string{schemas.DefaultDatabase, "template1"}; options.Imported != nil && options.Imported.Database != "" {
		p.databases = append(p.databases, options.Imported.Database)
	}
	p.cmd = home.Command(install.Program("postgres"), arguments(install.Version, home, options)...)
	p.cmd.Stdout, p.cmd.Stderr = input, input

	started := make(chan error)
	go p.run(started)
	if err := <-started; err != nil {
		return nil, fmt.Errorf("cannot run PostgreSQL: %w: check that every user may run the programs in %s", err, install.Bin)
	}
	return p, nil
}

func (p *Process) run(started chan<- error) {
	// The kernel sends the parent's death signal when the thread that forked ends.
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	defer close(p.exited)
	err := p.cmd.Start()
	started <- err
	if err == nil {
		_ = p.cmd.Wait() // Err reads the outcome from ProcessState.
	}
}

func freePort(wish int) (int, error) {
	listener, err := net.Listen("tcp", net.JoinHostPort(Host, strconv.Itoa(wish)))
	if err != nil {
		listener, err = net.Listen("tcp", net.JoinHostPort(Host, "0"))
	}
	if err != nil {
		return 0, err
	}
	return listener.Addr().(*net.TCPAddr).Port, listener.Close()
}

// PID returns the postmaster's process id.
func (p *Process) PID() int { return p.cmd.Process.Pid }

// Socket returns the path of the private socket.
func (p *Process) Socket() string { return p.home.Short(".s.PGSQL." + strconv.Itoa(p.Port)) }

// Ready is closed when the log says that the server has started. It is only a hint,
// since settings can hide or translate that line.
func (p *Process) Ready() <-chan struct{} { return p.log.ready }

// Exited is closed when the postmaster has ended.
func (p *Process) Exited() <-chan struct{} { return p.exited }

// Err waits for the postmaster to end, and says how it did, with its last words.
func (p *Process) Err() error {
	<-p.exited
	select {
	case <-p.log.ended:
	case <-time.After(lastWordsTimeout):
	}
	return schemas.Errorf(schemas.CodeInternal, "PostgreSQL ended (%s), and its last words were: %s", p.cmd.ProcessState, p.log.lastWords())
}

// Shutdown asks for a fast shutdown, which ends once the feed has acknowledged the last
// record, and reports whether it ended before ctx. A session that waits for its commit
// to be acknowledged is cut off with no answer.
func (p *Process) Shutdown(ctx context.Context) bool {
	p.signal(syscall.SIGINT)
	select {
	case <-p.exited:
		return true
	case <-ctx.Done():
		return false
	}
}

// Quit starts an immediate shutdown.
func (p *Process) Quit() { p.signal(syscall.SIGQUIT) }

// Reap follows Quit, and returns when no process of this server is left.
func (p *Process) Reap() error {
	select {
	case <-p.exited:
	case <-time.After(quitTimeout):
		p.signal(syscall.SIGKILL)
		<-p.exited
	}
	if p.cmd.ProcessState.Exited() {
		return nil // It has waited for its children.
	}
	return pgproc.StopOrphan(p.home.Path(DataDir))
}

func (p *Process) signal(signal syscall.Signal) {
	_ = p.cmd.Process.Signal(signal) // It may have ended already.
}
