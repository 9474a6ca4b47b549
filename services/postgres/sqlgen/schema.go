package sqlgen

import (
	"fmt"
	"strings"
	"testing"
)

const (
	tables    = 3
	firstRows = 600
)

// column has one index, so that a query on it can be answered in only two ways.
type column struct {
	name, kind string
	value      string // In terms of a number, i.
	method     string
	options    string
	queries    []string
}

var columns = []column{
	{"dup", "int", "i % 13", "btree", "fillfactor = 30", []string{"dup >= 0", "dup = 5"}},
	{"wide", "text", "rpad(md5(i::text), 40 + i % 200, md5((-i)::text))", "btree", "fillfactor = 90", []string{"wide > ''", "wide < '4'"}},
	{"hashed", "int", "i % 3 * (i % 97)", "hash", "fillfactor = 20", []string{"hashed = 0", "hashed = ANY (ARRAY(SELECT generate_series(0, 200)))"}},
	{"tags", "int[]", "ARRAY[-1, i % 5, i % 101, i]", "gin", "gin_pending_list_limit = 64", []string{"tags @> '{-1}'", "tags && '{3, 77}'"}},
	{"area", "box", "box(point(i % 89, i % 97), point(i % 89 + 2, i % 97 + 3))", "gist", "fillfactor = 30",
		[]string{"area && box '(0,0),(200,200)'", "area <@ box '(10,10),(50,40)'"}},
	{"spot", "point", "point(i % 211, i % 7)", "spgist", "fillfactor = 50", []string{"spot <@ box '(-1,-1),(300,300)'", "spot << point '(40,0)'"}},
	{"word", "text", "repeat('ab', i % 4) || i % 500", "spgist", "fillfactor = 80", []string{"word ~>=~ ''", "word ^@ 'abab1'"}},
	{"ranged", "int", "i", "brin", "pages_per_range = 1", []string{"ranged >= 0", "ranged BETWEEN 100 AND 900"}},
}

func tableName(n int) string { return fmt.Sprint("t", n) }

func (c column) index(table string) string { return table + "_" + c.name }

func (c column) createIndex(table string) string {
	return fmt.Sprintf("CREATE INDEX %s ON %s USING %s (%s) WITH (%s)", c.index(table), table, c.method, c.name, c.options)
}

// schema gives each table two more columns, with no index, for HOT updates and TOAST.
func schema() string {
	statements := []string{"CREATE SCHEMA sqlgen", "CREATE SEQUENCE counter"}
	for n := range tables {
		table := tableName(n)
		statements = append(statements, fmt.Sprintf("CREATE TABLE %s (id int PRIMARY KEY, plain bigint, big text)", table))
		for _, c := range columns {
			statements = append(statements, fmt.Sprintf("ALTER TABLE %s ADD %s %s", table, c.name, c.kind), c.createIndex(table))
		}
		statements = append(statements, insert(table, 0, firstRows))
	}
	return strings.Join(statements, ";\n")
}

func insert(table string, first, count int) string {
	names, values := "id", "i"
	for _, c := range columns {
		names, values = names+", "+c.name, values+", "+c.value
	}
	return fmt.Sprintf("INSERT INTO %s (%s) SELECT %s FROM generate_series(%d, %d) i", table, names, values, first, first+count-1)
}

// CheckIndexes fails unless each index that Run made finds the same rows as a sequential scan.
func CheckIndexes(t testing.TB, url string) {
	t.Helper()
	const (
		byIndex = "SET enable_seqscan = off; SET enable_indexscan = on; SET enable_bitmapscan = on; "
		byHeap  = "SET enable_seqscan = on; SET enable_indexscan = off; SET enable_bitmapscan = off; "
	)
	conn := connect(t, url)
	defer conn.Close(t.Context())
	for n := range tables {
		table := tableName(n)
		for _, c := range columns {
			for _, condition := range c.queries {
				query := fmt.Sprintf("SELECT concat(count(*), ' rows, hash ', sum(hashint4(id))) FROM %s WHERE %s", table, condition)
				if plan := value(t, conn, byIndex+"EXPLAIN "+query); !strings.Contains(plan, c.index(table)) {
					t.Fatalf("%s does not use its index:\n%s", query, plan)
				}
				if got, want := value(t, conn, byIndex+query), value(t, conn, byHeap+query); got != want {
					t.Errorf("%s: the %s index gives %s, and the table %s", query, c.method, got, want)
				}
			}
		}
	}
}
