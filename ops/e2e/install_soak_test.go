//go:build soak

package e2e

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/pgvarve/varve/services/checkout"
)

const module = "github.com/pgvarve/varve"

// It installs the last commit, and so not what has been changed since.
func TestSoakGoInstallRunsOutsideTheCheckout(t *testing.T) {
	root, err := checkout.Root()
	must(t, err)
	home := t.TempDir()
	commit := strings.TrimSpace(outside(t, root, nil, "git", "rev-parse", "HEAD"))
	forgetModule(t)
	t.Cleanup(func() { forgetModule(t) })
	outside(t, home, []string{
		"GOBIN=" + home, "GOPRIVATE=" + module, "GIT_ALLOW_PROTOCOL=file",
		"GOSUMDB=off", // The module cache holds each dependency already, checked against go.sum.
		"GIT_CONFIG_COUNT=1", "GIT_CONFIG_KEY_0=url.file://" + root + ".insteadOf", "GIT_CONFIG_VALUE_0=https://" + module,
	}, "go", "install", module+"/ops/cmd/...@"+commit)
	equal(t, "the program names its commit", strings.Contains(outside(t, home, nil, "./varve", "version"), commit[:12]), true)
	runInstalled(t, home)
}

// forgetModule removes Varve's own sources and clone from the module cache.
func forgetModule(t *testing.T) {
	cache := strings.TrimSpace(outside(t, "/", nil, "go", "env", "GOMODCACHE"))
	stale, _ := filepath.Glob(filepath.Join(cache, module+"@*"))
	for _, sources := range stale {
		outside(t, "/", nil, "chmod", "-R", "u+w", sources)
	}
	clones, _ := filepath.Glob(filepath.Join(cache, "cache/vcs/*.info"))
	for _, info := range clones {
		if origin, _ := os.ReadFile(info); strings.HasSuffix(string(origin), "https://"+module) {
			clone := strings.TrimSuffix(info, ".info")
			stale = append(stale, info, clone, clone+".lock")
		}
	}
	for _, path := range append(stale, filepath.Join(cache, "cache/download", module)) {
		must(t, os.RemoveAll(path))
	}
}
