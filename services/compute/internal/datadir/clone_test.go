package datadir

import (
	"testing"

	"golang.org/x/sys/unix"

	"github.com/pgvarve/varve/schemas"
)

// PostgreSQL 18 copies a database so, with file_copy_method = clone. The kernel must not
// take the bytes from the sparse local file, nor from a cache that a write has passed by.
func TestCopyByTheKernelHasUnfetchedAndWrittenPages(t *testing.T) {
	const blocks = 400
	inEveryMode(t, func(t *testing.T, mode schemas.DataDirMode) {
		_, data := openTable(t, mode, blocks, fetchOriginal)
		writer, want := openFile(t, data+tablePath, 0), original(0, blocks)
		for _, name := range []string{"base/5/200", "base/5/201"} {
			writeAt(t, writer, 7*page, []byte(name))
			copy(want[7*page:], name)
			from, to := openFile(t, data+tablePath, 0), openFile(t, data+name, unix.O_CREAT)
			for copied := -1; copied != 0; {
				var err error
				copied, err = unix.CopyFileRange(int(from.Fd()), nil, int(to.Fd()), nil, 1<<20, 0)
				must(t, err)
			}
			expectSize(t, to, blocks*page)
			expectBytes(t, to, 0, want)
		}
	})
}
