package datadir

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"os/signal"
	"runtime"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/compute/internal/datadir/fusefs"
	"github.com/pgvarve/varve/services/pgproc"
)

const roleVariable = "DATADIR_TEST_ROLE"

// A child works on its first thread, so that its pid names the thread to signal.
func init() { runtime.LockOSThread() }

func TestMain(m *testing.M) {
	role := map[string]func(path string) error{"reader": readOnce, "agent": serveUntilKilled}[os.Getenv(roleVariable)]
	if role == nil {
		os.Exit(m.Run())
	}
	if err := role(os.Args[1]); err != nil {
		fmt.Println(err)
		os.Exit(1)
	}
}

// readOnce does not try again after EINTR.
func readOnce(path string) error {
	signal.Notify(make(chan os.Signal, 1), unix.SIGUSR1)
	fd, err := unix.Open(path, unix.O_RDONLY, 0)
	if err != nil {
		return err
	}
	data := make([]byte, page)
	if _, err := unix.Pread(fd, data, 0); err != nil {
		return err
	}
	if !bytes.Equal(data, original(0, 1)) {
		return errors.New("wrong page")
	}
	return nil
}

// serveUntilKilled has a child that outlives it, and prints a line at its first fetch.
func serveUntilKilled(path string) error {
	home, err := pgproc.OpenHome(path, 9999)
	if err != nil {
		return err
	}
	server := newAwayServer()
	if _, err := Open(context.Background(), Config{Home: home, Snapshot: tableSnapshot(10), Fetch: server.fetch}); err != nil {
		return err
	}
	orphan := exec.Command("cat")
	orphan.Stdin = os.Stdin
	if err := orphan.Start(); err != nil {
		return err
	}
	fmt.Print("m")
	<-server.asked
	fmt.Print("f")
	return orphan.Wait()
}

// interrupt signals a reader that waits for a page, and returns once the kernel has
// put it in the wait that only a fatal signal can end.
func interrupt(t *testing.T, reader *exec.Cmd, data string) {
	t.Helper()
	pid := reader.Process.Pid
	must(t, unix.Tgkill(pid, pid, unix.SIGUSR1))
	eventually(t, "the reader has taken the signal", func() bool {
		status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
		return err != nil || !strings.Contains(string(status), "State:\tS") && !strings.Contains(string(status), "State:\tR")
	})
	// The kernel hands over interrupts before other requests.
	for i := range 20 {
		if _, err := os.Stat(fmt.Sprint(data, "base/absent", i)); !os.IsNotExist(err) {
			t.Fatal("a stalled fetch disturbs a lookup: ", err)
		}
	}
}

func TestSignalDoesNotFailAWaitingRead(t *testing.T) {
	withFUSE(t, func(t *testing.T, mode schemas.DataDirMode) {
		server := newAwayServer()
		_, data := openTable(t, mode, 10, server.fetch)
		reader, output := startChild(t, "reader", data+tablePath)
		<-server.asked
		interrupt(t, reader, data)
		close(server.back)
		complaint, _ := io.ReadAll(output)
		if err := reader.Wait(); err != nil {
			t.Fatalf("%v: %s", err, complaint)
		}
	})
}

func TestWaitingReaderCanBeKilledEvenAfterAnotherSignal(t *testing.T) {
	withFUSE(t, func(t *testing.T, mode schemas.DataDirMode) {
		server := newAwayServer()
		_, data := openTable(t, mode, 10, server.fetch)
		reader, _ := startChild(t, "reader", data+tablePath)
		<-server.asked
		interrupt(t, reader, data)
		must(t, reader.Process.Kill())
		if err := reader.Wait(); err == nil || err.Error() != "signal: killed" {
			t.Fatal("the reader ended with ", err)
		}
		close(server.back)
		expectBytes(t, openFile(t, data+tablePath, 0), 0, original(0, 10))
	})
}

func TestCloseWaitsForNeitherReaderNorPageserver(t *testing.T) {
	withFUSE(t, func(t *testing.T, mode schemas.DataDirMode) {
		server := newAwayServer()
		dir, data := openTable(t, mode, 10, server.fetch)
		reader, _ := startChild(t, "reader", data+tablePath)
		<-server.asked
		must(t, dir.Close())
		if reader.Wait() == nil {
			t.Fatal("the reader got a page that was never fetched")
		}
	})
}

func TestCleanAfterTheAgentIsKilled(t *testing.T) {
	if !fuseExpected() {
		expectFallback(t)
		return
	}
	home := newHome(t)
	agent, progress := startChild(t, "agent", home.Path())
	await := func(want string) {
		got := make([]byte, 1)
		if _, err := progress.Read(got); err != nil || string(got) != want {
			rest, _ := io.ReadAll(progress)
			t.Fatalf("the agent said %s%s (%v)", got, rest, err)
		}
	}
	await("m")
	reader, _ := startChild(t, "reader", home.Path("data", tablePath))
	await("f")
	must(t, agent.Process.Kill())
	// This would hang if the agent's child had inherited the FUSE device.
	if reader.Wait() == nil {
		t.Fatal("the reader got a page that was never fetched")
	}
	if points, err := fusefs.MountPoints(home.Path()); err != nil || len(points) != 1 {
		t.Fatalf("the dead agent left the mounts %q (%v)", points, err)
	}
	for range 2 {
		must(t, Clean(home.Path()))
		expectClean(t, home.Path())
	}
	must(t, Clean(home.Path("absent")))
}

func TestFallsBackAndSaysWhyWithoutTheRightToMount(t *testing.T) {
	t.Setenv("PATH", t.TempDir()) // An ordinary user now lacks fusermount3.
	runtime.LockOSThread()        // Capabilities belong to a thread.
	defer runtime.UnlockOSThread()
	header := unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}
	var full [2]unix.CapUserData
	must(t, unix.Capget(&header, &full[0]))
	limited := full
	limited[0].Effective &^= 1 << unix.CAP_SYS_ADMIN
	must(t, unix.Capset(&header, &limited[0]))
	defer func() { must(t, unix.Capset(&header, &full[0])) }()

	expectFallback(t)
	home := newHome(t)
	_, err := Open(t.Context(), Config{Home: home, Snapshot: tableSnapshot(1), Fetch: fetchOriginal, Mode: schemas.DataDirFUSE})
	if schemas.CodeOf(err) != schemas.CodeInvalid || !strings.Contains(err.Error(), "needs FUSE") {
		t.Fatal("a mode that was demanded gave ", err)
	}
	expectClean(t, home.Path())
}
