package local

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"sync"
	"syscall"
	"time"

	"github.com/pgvarve/varve/schemas"
)

const (
	firstRestartPause   = 100 * time.Millisecond
	longestRestartPause = 5 * time.Second
	// A process that has run this long is not in a crash loop.
	steadyAfter = 10 * time.Second
	// crashLoop is how many quick crashes in a row make a wait for readiness give up.
	crashLoop    = 4
	stopTimeout  = 30 * time.Second
	probeTimeout = 2 * time.Second
	probePause   = 75 * time.Millisecond
)

// errKilled is why a process is stopped by `varve local kill`.
var errKilled = errors.New("killed on request")

// process keeps one recipe running between start and stop.
type process struct {
	recipe
	log *logFile

	turn sync.Mutex // Orders start and stop.
	done chan struct{}

	mu      sync.Mutex
	cancel  context.CancelCauseFunc // Nil while it is meant to be down.
	pid     int
	crashes int // Quick ones, in a row.
}

func (p *process) start() {
	p.turn.Lock()
	defer p.turn.Unlock()
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.cancel != nil {
		return
	}
	ctx, cancel := context.WithCancelCause(context.Background())
	done := make(chan struct{})
	p.cancel, p.done, p.crashes = cancel, done, 0
	go func() {
		defer close(done)
		defer p.log.close()
		p.keepRunning(ctx)
	}()
}

// stop ends the process, by SIGKILL if the cause is errKilled, and leaves it down.
func (p *process) stop(cause error) {
	p.turn.Lock()
	defer p.turn.Unlock()
	p.mu.Lock()
	cancel := p.cancel
	p.cancel = nil
	p.mu.Unlock()
	if cancel != nil {
		cancel(cause)
		<-p.done
	}
}

func (p *process) keepRunning(ctx context.Context) {
	for pause := firstRestartPause; ctx.Err() == nil; pause = min(2*pause, longestRestartPause) {
		began := time.Now()
		err := os.MkdirAll(p.dir, 0o700)
		if err == nil {
			err = p.run(ctx, func(cmd *exec.Cmd) error { return p.wait(ctx, cmd) })
		}
		_, _ = fmt.Fprintf(p.log, "time=%s msg=\"%s ended\" error=%q\n", time.Now().Format(time.RFC3339Nano), p.name(), fmt.Sprint(err))
		p.mu.Lock()
		if time.Since(began) > steadyAfter {
			pause, p.crashes = firstRestartPause, 0
		}
		p.crashes++
		p.mu.Unlock()
		select {
		case <-ctx.Done():
		case <-time.After(pause):
		}
	}
}

func (p *process) wait(ctx context.Context, cmd *exec.Cmd) error {
	cmd.Stdout, cmd.Stderr = p.log, p.log
	cmd.WaitDelay = firstRestartPause // Its own children may hold the log's pipe open.
	if err := cmd.Start(); err != nil {
		return err
	}
	p.setPID(cmd.Process.Pid)
	defer p.setPID(0)
	ended := make(chan error, 1)
	go func() { ended <- cmd.Wait() }()
	select {
	case err := <-ended:
		return err
	case <-ctx.Done():
	}
	// A signal fails only if the process has just ended.
	if !errors.Is(context.Cause(ctx), errKilled) {
		_ = cmd.Process.Signal(p.stopSignal)
		_ = cmd.Process.Signal(syscall.SIGCONT)
		select {
		case err := <-ended:
			return err
		case <-time.After(stopTimeout):
		}
	}
	_ = cmd.Process.Kill()
	return <-ended
}

func (p *process) setPID(pid int) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.pid = pid
}

func (p *process) state() (wanted bool, pid, crashes int) {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.cancel != nil, p.pid, p.crashes
}

func (p *process) check(ctx context.Context, path string) error {
	ctx, cancel := context.WithTimeout(ctx, probeTimeout)
	defer cancel()
	return p.probe(ctx, path)
}

// await waits until the process passes the check at path, or is stopped on purpose.
func (p *process) await(ctx context.Context, path string) error {
	for {
		err := p.check(ctx, path)
		wanted, pid, crashes := p.state()
		if err == nil && pid != 0 || !wanted {
			return nil
		}
		if crashes >= crashLoop || ctx.Err() != nil {
			return schemas.Errorf(schemas.CodeConflict, "%s did not come up (%w). Its log, %s, ends:\n%s", p.name(), err, p.log.path, tail(p.log.path))
		}
		time.Sleep(probePause)
	}
}
