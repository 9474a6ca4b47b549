package s3test

import (
	"crypto/rand"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"testing"
)

// Admin writes a script that runs `versitygw admin` on the server at url, and returns its path.
func Admin(t *testing.T, url string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "admin")
	script := fmt.Sprintf("#!/bin/sh\nADMIN_ACCESS_KEY=%s ADMIN_SECRET_KEY=%s ADMIN_ENDPOINT_URL=%s exec %q admin \"$@\"\n", accessKey, secretKey, url, program(t))
	must(t, os.WriteFile(path, []byte(script), 0o700))
	return path
}

// AddAccount makes an account that may use every bucket, and returns its AWS variables.
func AddAccount(t *testing.T, admin, name string) map[string]string {
	t.Helper()
	secret := rand.Text()
	if out, err := exec.Command("/bin/sh", admin, "create-user", "--access", name, "--secret", secret, "--role", "admin").CombinedOutput(); err != nil {
		t.Fatalf("cannot make account %s: %v\n%s", name, err, out)
	}
	return map[string]string{"AWS_ACCESS_KEY_ID": name, "AWS_SECRET_ACCESS_KEY": secret}
}
