package fusefs

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

const (
	subtype    = "varve"
	devicePath = "/dev/fuse"
	// fusermount is the set-uid program through which an ordinary user mounts.
	fusermount = "fusermount3"
)

// attach mounts on the folder, and returns the device to serve it from.
//
// go-fuse can do this too, but leaves its descriptors open across exec. A PostgreSQL
// that inherited the device would keep the mount alive after our death, with nobody
// to answer, and could answer another tenant's requests itself.
func attach(ctx context.Context, folder *os.File) (device int, err error) {
	if os.Geteuid() == 0 {
		return attachDirectly(folder)
	}
	if err := unix.Access(devicePath, unix.R_OK|unix.W_OK); err != nil {
		return 0, &os.PathError{Op: "open", Path: devicePath, Err: err}
	}
	return attachThroughFusermount(ctx, folder.Name())
}

func attachDirectly(folder *os.File) (int, error) {
	device, err := unix.Open(devicePath, unix.O_RDWR|unix.O_CLOEXEC, 0)
	if err != nil {
		return 0, &os.PathError{Op: "open", Path: devicePath, Err: err}
	}
	options := fmt.Sprintf("fd=%d,rootmode=%o,user_id=0,group_id=%d,allow_other,default_permissions",
		device, unix.S_IFDIR, os.Getegid())
	// The tenant owns the folder's parent, so its path may lead elsewhere by now.
	target := fmt.Sprintf("/proc/self/fd/%d", folder.Fd())
	const flags = unix.MS_NOSUID | unix.MS_NODEV | unix.MS_NOEXEC | unix.MS_NOATIME
	if err := unix.Mount(subtype, target, "fuse."+subtype, flags, options); err != nil {
		unix.Close(device)
		return 0, &os.PathError{Op: "mount", Path: folder.Name(), Err: err}
	}
	return device, nil
}

func attachThroughFusermount(ctx context.Context, path string) (int, error) {
	pair, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return 0, os.NewSyscallError("socketpair", err)
	}
	defer unix.Close(pair[0])
	theirs := os.NewFile(uintptr(pair[1]), fusermount)
	defer theirs.Close()

	const options = "default_permissions,noexec,noatime,fsname=" + subtype + ",subtype=" + subtype
	cmd := exec.CommandContext(ctx, fusermount, "-o", options, "--", path)
	cmd.Env = []string{"_FUSE_COMMFD=3"}
	cmd.ExtraFiles = []*os.File{theirs}
	if err := run(cmd); err != nil {
		return 0, err
	}
	return receiveDescriptor(pair[0])
}

func receiveDescriptor(socket int) (int, error) {
	control := make([]byte, unix.CmsgSpace(4))
	_, length, _, _, err := unix.Recvmsg(socket, make([]byte, 1), control, unix.MSG_CMSG_CLOEXEC|unix.MSG_DONTWAIT)
	if err != nil {
		return 0, fmt.Errorf("%s sent no device: %w", fusermount, err)
	}
	if messages, err := unix.ParseSocketControlMessage(control[:length]); err == nil && len(messages) == 1 {
		if rights, err := unix.ParseUnixRights(&messages[0]); err == nil && len(rights) == 1 {
			return rights[0], nil
		}
	}
	return 0, fmt.Errorf("%s sent no device", fusermount)
}

func descriptorPath(fd int) string { return "/dev/fd/" + strconv.Itoa(fd) }

func run(cmd *exec.Cmd) error {
	output, err := cmd.CombinedOutput()
	if output = bytes.TrimSpace(output); err != nil && len(output) > 0 {
		return fmt.Errorf("%s (%w)", output, err)
	}
	return err
}

// Unmount detaches every tree under the folder, whether its server lives or not. It
// does not wait for processes that use them, and as root it cuts those off.
func Unmount(folder string) error {
	points, err := MountPoints(folder)
	for _, point := range slices.Backward(points) {
		err = errors.Join(err, detach(point))
	}
	return err
}

func detach(point string) error {
	if os.Geteuid() != 0 {
		return run(exec.Command(fusermount, "-u", "-z", "--", point))
	}
	if err := unix.Unmount(point, unix.MNT_FORCE|unix.MNT_DETACH|unix.UMOUNT_NOFOLLOW); err != nil {
		return &os.PathError{Op: "unmount", Path: point, Err: err}
	}
	return nil
}

// mountEscapes undoes the kernel's quoting of paths in the mount table.
var mountEscapes = strings.NewReplacer(`\040`, " ", `\011`, "\t", `\012`, "\n", `\134`, `\`, `\043`, "#")

// MountPoints lists the trees under the folder, oldest first, without touching them.
func MountPoints(folder string) ([]string, error) {
	folder, err := filepath.Abs(folder)
	if err == nil {
		folder, err = filepath.EvalSymlinks(folder)
	}
	if err != nil {
		return nil, err
	}
	table, err := os.ReadFile("/proc/self/mounts")
	if err != nil {
		return nil, err
	}
	const pointField, typeField = 1, 2
	var points []string
	for line := range strings.Lines(string(table)) {
		fields := strings.Split(line, " ")
		if len(fields) <= typeField || fields[typeField] != "fuse."+subtype {
			continue
		}
		if point := mountEscapes.Replace(fields[pointField]); strings.HasPrefix(point, folder+"/") {
			points = append(points, point)
		}
	}
	return points, nil
}
