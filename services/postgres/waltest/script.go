package waltest

import (
	_ "embed" // For the workloads.
	"fmt"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5/pgconn"
)

// The workloads. Each stands alone, and they can share a database.
var (
	// Heap writes every Heap and Heap2 record that changes a page.
	//go:embed workloads/heap.sql
	Heap string
	// Btree writes every Btree record that changes a page.
	//go:embed workloads/btree.sql
	Btree string
	// Hash writes every Hash record that changes a page.
	//go:embed workloads/hash.sql
	Hash string
	// Gin writes every Gin record that changes a page.
	//go:embed workloads/gin.sql
	Gin string
	// Gist writes every Gist record that changes a page.
	//go:embed workloads/gist.sql
	Gist string
	// SPGist writes every SPGist record that changes a page.
	//go:embed workloads/spgist.sql
	SPGist string
	// BRIN writes every BRIN record that changes a page.
	//go:embed workloads/brin.sql
	BRIN string
	// Catalog runs DDL, and writes Sequence and Generic records.
	//go:embed workloads/catalog.sql
	Catalog string
	// Images writes page images in each compression, and switches segment.
	//go:embed workloads/images.sql
	Images string
)

const copiedRows = 1000

// Exec runs a script on the server at url. A semicolon at the end of a line ends a
// statement. The statement "\session NAME;" sends those after it over a connection of
// that name. COPY FROM STDIN reads the numbers from 1 to 1000.
func Exec(t testing.TB, url, script string) {
	t.Helper()
	sessions, current := map[string]*pgconn.PgConn{}, "main"
	for statement := range strings.SplitSeq(script, ";\n") {
		if _, name, found := strings.Cut(statement, `\session `); found {
			current = name
			continue
		}
		if sessions[current] == nil {
			conn, err := pgconn.Connect(t.Context(), url)
			must(t, err)
			defer conn.Close(t.Context())
			sessions[current] = conn
		}
		if err := execOne(t, sessions[current], statement); err != nil {
			t.Fatalf("%s: %v", statement, err)
		}
	}
}

func execOne(t testing.TB, conn *pgconn.PgConn, statement string) error {
	if !strings.Contains(statement, "FROM STDIN") {
		return conn.Exec(t.Context(), statement).Close()
	}
	var rows strings.Builder
	for i := range copiedRows {
		fmt.Fprintln(&rows, i+1)
	}
	_, err := conn.CopyFrom(t.Context(), strings.NewReader(rows.String()), statement)
	return err
}
