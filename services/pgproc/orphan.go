package pgproc

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"syscall"
	"time"
)

const (
	quitTimeout = 2 * time.Second
	killTimeout = 15 * time.Second
	orphanPoll  = 10 * time.Millisecond
)

// StopOrphan ends whatever is left of a PostgreSQL in dataDir whose parent has died,
// and removes its lock file. Processes are known by their working directory, because
// the id in the lock file may since have gone to another program, and backends can
// outlive their postmaster.
func StopOrphan(dataDir string) error {
	resolved, err := filepath.EvalSymlinks(dataDir)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	if err == nil {
		resolved, err = filepath.Abs(resolved)
	}
	if err != nil {
		return err
	}
	for start := time.Now(); ; time.Sleep(orphanPoll) {
		pids, err := processesIn(resolved)
		if err != nil {
			return err
		}
		if len(pids) == 0 {
			return os.RemoveAll(filepath.Join(resolved, "postmaster.pid"))
		}
		signal := syscall.SIGQUIT
		if waited := time.Since(start); waited > killTimeout {
			return fmt.Errorf("the PostgreSQL processes %v in %s do not end: look at them with ps", pids, dataDir)
		} else if waited > quitTimeout {
			signal = syscall.SIGKILL
		}
		for _, pid := range pids {
			_ = syscall.Kill(pid, signal) // It may have ended since.
		}
	}
}

func processesIn(dir string) ([]int, error) {
	entries, err := os.ReadDir("/proc")
	if err != nil {
		return nil, err
	}
	var pids []int
	for _, entry := range entries {
		pid, err := strconv.Atoi(entry.Name())
		if err != nil {
			continue
		}
		// Errors mean a process that has ended, or is another user's.
		if cwd, _ := os.Readlink(filepath.Join("/proc", entry.Name(), "cwd")); cwd != dir {
			continue
		}
		if name, _ := os.ReadFile(filepath.Join("/proc", entry.Name(), "comm")); string(name) == "postgres\n" {
			pids = append(pids, pid)
		}
	}
	return pids, nil
}
