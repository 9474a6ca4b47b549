package pgproc

import (
	"cmp"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"slices"

	"github.com/pgvarve/varve/schemas"
)

// Where ops/scripts/conda.sh installs for root, and under the home of any other user.
const (
	sharedTools = "/opt/varve"
	ownTools    = ".local/share/varve"
)

func usualDirs(version schemas.PGVersion) []string {
	return append(installDirs(version), pathDirs("postgres")...)
}

// packageDirs are those of Debian and of PGDG's packages for it, and of PGDG's for Red Hat.
func packageDirs(version schemas.PGVersion) []string {
	return []string{fmt.Sprintf("/usr/lib/postgresql/%d/bin", version), fmt.Sprintf("/usr/pgsql-%d/bin", version)}
}

func installDirs(version schemas.PGVersion) []string {
	dirs := append(packageDirs(version), toolDirs(sharedTools, version)...)
	// Root runs servers under user ids that cannot enter its home.
	if home, err := os.UserHomeDir(); err == nil && !isRoot() {
		dirs = append(dirs, toolDirs(filepath.Join(home, ownTools), version)...)
	}
	return dirs
}

// toolDirs returns the installs under root that were finished, newest minor version first.
func toolDirs(root string, version schemas.PGVersion) (dirs []string) {
	marks, _ := fs.Glob(os.DirFS(root), fmt.Sprintf("postgresql-%d.*/.complete", version)) // Only a bad pattern fails.
	slices.SortFunc(marks, func(a, b string) int { return cmp.Or(cmp.Compare(len(b), len(a)), cmp.Compare(b, a)) })
	for _, mark := range marks {
		dirs = append(dirs, filepath.Join(root, filepath.Dir(mark), "bin"))
	}
	return dirs
}

// pathDirs returns the folders on PATH that have a program, or to which their links to it
// lead. That is how Red Hat's own packages are found, in /usr/bin.
func pathDirs(name string) (dirs []string) {
	for _, dir := range filepath.SplitList(os.Getenv("PATH")) {
		program, err := exec.LookPath(filepath.Join(dir, name))
		if err != nil || !filepath.IsAbs(dir) {
			continue
		}
		// A link of another name leads to a wrapper, which must be run by the link.
		if target, err := filepath.EvalSymlinks(program); err == nil && filepath.Base(target) == name {
			dir = filepath.Dir(target)
		}
		if !slices.Contains(dirs, dir) {
			dirs = append(dirs, dir)
		}
	}
	return dirs
}
