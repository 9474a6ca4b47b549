package pgproc

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"

	"github.com/pgvarve/varve/schemas"
)

// insideRoot is a Home as its children see it: their first extra descriptor.
const insideRoot = "/proc/self/fd/3"

// Home is a private folder for one PostgreSQL.
//
// Its programs reach it through an inherited descriptor. So they need no right to
// enter the folders above it, a socket's path stays under the limit of 107 bytes, and
// the folder's name never enters a setting.
type Home struct {
	dir      *os.File
	uid, gid int
}

// OpenHome creates dir if need be. When root calls it, the folder and the programs
// run in it belong to the account's user; otherwise they belong to the caller.
func OpenHome(dir string, account schemas.Account) (*Home, error) {
	uid, err := uidOf(account)
	if err != nil {
		return nil, err
	}
	return openHome(dir, uid)
}

func openHome(dir string, uid int) (*Home, error) {
	dir, err := filepath.Abs(dir)
	if err != nil {
		return nil, err
	}
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, err
	}
	file, err := os.Open(dir)
	if err != nil {
		return nil, err
	}
	h := &Home{dir: file, uid: os.Geteuid(), gid: os.Getegid()}
	if isRoot() {
		h.uid, h.gid = uid, uid
		err = file.Chown(uid, uid)
	}
	if err = errors.Join(err, file.Chmod(0o700)); err != nil {
		return nil, errors.Join(err, file.Close())
	}
	return h, nil
}

// Path returns the real path of a file in the home.
func (h *Home) Path(elem ...string) string {
	return filepath.Join(h.dir.Name(), filepath.Join(elem...))
}

// Inside returns its path for a program that Command runs.
func (h *Home) Inside(elem ...string) string {
	return filepath.Join(insideRoot, filepath.Join(elem...))
}

// Short returns a short path to it, for this process alone and until Close.
func (h *Home) Short(elem ...string) string {
	return filepath.Join(fmt.Sprintf("/proc/self/fd/%d", h.dir.Fd()), filepath.Join(elem...))
}

// Owner returns the user and group that its programs run as.
func (h *Home) Owner() (uid, gid int) { return h.uid, h.gid }

// Command prepares a program to run as the owner, in a process group of its own. It
// inherits no environment, since a superuser could read it, and it gets SIGQUIT, which
// is PostgreSQL's immediate stop, if this process dies.
func (h *Home) Command(program string, args ...string) *exec.Cmd {
	cmd := exec.Command(program, args...)
	cmd.Dir = "/"
	cmd.Env = []string{"PATH=/usr/local/bin:/usr/bin:/bin", "HOME=" + insideRoot, "LC_ALL=C"}
	cmd.ExtraFiles = []*os.File{h.dir}
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGQUIT}
	if isRoot() {
		cmd.SysProcAttr.Credential = &syscall.Credential{Uid: uint32(h.uid), Gid: uint32(h.gid)}
	}
	return cmd
}

// Chown gives a file of the home, and all below it, to the owner. It follows no link.
func (h *Home) Chown(elem ...string) error {
	if !isRoot() {
		return nil
	}
	return filepath.WalkDir(h.Path(elem...), func(path string, _ fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		return os.Lchown(path, h.uid, h.gid)
	})
}

// Close releases the folder, and leaves it on disk.
func (h *Home) Close() error { return h.dir.Close() }
