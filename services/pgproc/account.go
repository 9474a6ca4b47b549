package pgproc

import (
	"fmt"
	"os"
	"strings"
	"sync"

	"github.com/pgvarve/varve/schemas"
)

// Accounts have no entry in /etc/passwd. Each is a user id, and a group id of the same number.
const (
	// firstUID starts a range that neither Debian, systemd nor /etc/subuid hands out.
	firstUID, uidCount = 0x70000000, 1 << 27
	// firstShortUID serves in a container that maps only 16 bits of user ids.
	firstShortUID, shortUIDCount = 40000, 20000
	// nobody runs initdb, which insists on a user that has a name.
	nobody = 65534
)

func isRoot() bool { return os.Geteuid() == 0 }

var hasWideUIDs = sync.OnceValue(func() bool {
	mapping, err := os.ReadFile("/proc/self/uid_map")
	if err != nil {
		return true // The kernel has no user namespaces.
	}
	for line := range strings.Lines(string(mapping)) {
		var inside, outside, count uint64
		if _, err := fmt.Sscan(line, &inside, &outside, &count); err == nil && inside <= firstUID && inside+count >= firstUID+uidCount {
			return true
		}
	}
	return false
})

func uidOf(account schemas.Account) (int, error) {
	first, count := firstShortUID, shortUIDCount
	if hasWideUIDs() {
		first, count = firstUID, uidCount
	}
	if int(account) >= count {
		return 0, schemas.Errorf(schemas.CodeConflict, "this machine has user ids for only %d tenants: map more of them into its container", count-1)
	}
	return first + int(account), nil
}
