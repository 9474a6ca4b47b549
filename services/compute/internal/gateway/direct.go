package gateway

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strings"
)

// The states of a socket that its server still holds.
const (
	established = "01"
	closeWait   = "08" // The client has gone, but its query has not ended.
)

// HasClients reports whether a server on this machine holds a connection on its port.
// It sees clients that went round the gateway, and needs no login.
func HasClients(port int) (bool, error) {
	suffix := fmt.Sprintf(":%04X", port)
	for _, table := range []string{"/proc/net/tcp", "/proc/net/tcp6"} {
		text, err := os.ReadFile(table)
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return false, err
		}
		for line := range strings.Lines(string(text)) {
			var slot, local, remote, state string
			if _, err := fmt.Sscan(line, &slot, &local, &remote, &state); err == nil && strings.HasSuffix(local, suffix) && (state == established || state == closeWait) {
				return true, nil
			}
		}
	}
	return false, nil
}
