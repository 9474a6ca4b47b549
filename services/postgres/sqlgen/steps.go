package sqlgen

import (
	"fmt"
	"math/rand/v2"
)

// ids bounds the tables. It is small, so that sessions often meet on a row.
const ids = 3000

// generator makes one session's statements. It never looks at their results.
type generator struct {
	*rand.Rand
	session    int
	canPrepare bool
}

func pick[T any](g *generator, choices ...T) T { return choices[g.IntN(len(choices))] }

func (g *generator) table() string { return tableName(g.IntN(tables)) }

func (g *generator) rows() string {
	first := g.IntN(ids)
	return fmt.Sprintf("id BETWEEN %d AND %d AND id %% %d = 0", first, first+pick(g, 10, 100, 400), pick(g, 1, 1, 2, 7))
}

// step returns statements to send in order, until one fails.
func (g *generator) step() []string {
	switch n := g.IntN(100); {
	case n < 20:
		return []string{g.change()}
	case n < 70:
		return g.transaction()
	case n < 88:
		return []string{g.upkeep()}
	}
	return g.redefine()
}

func (g *generator) transaction() []string {
	statements := []string{"BEGIN ISOLATION LEVEL " + pick(g, "READ COMMITTED", "READ COMMITTED", "REPEATABLE READ", "SERIALIZABLE")}
	for range 1 + g.IntN(4) {
		switch g.IntN(8) {
		case 0, 1:
			statements = append(statements, "SAVEPOINT s", g.change(), pick(g, "RELEASE s", "ROLLBACK TO s", g.change()))
		case 2: // A second locker of a row makes a multixact, even within one transaction.
			table, rows := g.table(), g.rows()
			statements = append(statements, g.lock(table, rows), "SAVEPOINT s", fmt.Sprintf("UPDATE %s SET plain = id WHERE %s", table, rows))
		case 3:
			statements = append(statements, g.lock(g.table(), g.rows()))
		case 4:
			statements = append(statements, g.scratch())
		default:
			statements = append(statements, g.change())
		}
	}
	end := pick(g, "COMMIT", "COMMIT", "ROLLBACK")
	if prepare := g.IntN(6) == 0; prepare && g.canPrepare {
		name := fmt.Sprintf("'sqlgen %d'", g.session)
		return append(statements, "PREPARE TRANSACTION "+name, end+" PREPARED "+name)
	}
	return append(statements, end)
}

func (g *generator) lock(table, rows string) string {
	return fmt.Sprintf("SELECT FROM %s WHERE %s FOR %s", table, rows, pick(g, "KEY SHARE", "KEY SHARE", "SHARE", "NO KEY UPDATE", "UPDATE SKIP LOCKED"))
}

func (g *generator) change() string {
	table, c := g.table(), pick(g, columns...)
	switch g.IntN(10) {
	case 0, 1, 2:
		return insert(table, g.IntN(ids), pick(g, 5, 60, 300)) + " ON CONFLICT (id) DO " + pick(g, "NOTHING", "UPDATE SET plain = excluded.id")
	case 3, 4:
		return fmt.Sprintf("UPDATE %s SET %s = (SELECT %s FROM (SELECT id + %d) n (i)) WHERE %s", table, c.name, c.value, g.IntN(ids), g.rows())
	case 5:
		return fmt.Sprintf("UPDATE %s SET plain = nextval('counter') WHERE %s", table, g.rows())
	case 6:
		return fmt.Sprintf("UPDATE %s SET big = (SELECT string_agg(md5((id + n)::text), '') FROM generate_series(1, %d) n) WHERE %s AND id %% 20 = 0",
			table, pick(g, 0, 20, 300), g.rows())
	case 7: // A scan marks dead index entries, which later inserts remove.
		return fmt.Sprintf("SELECT count(plain) FROM %s WHERE %s", table, pick(g, c.queries...))
	}
	return fmt.Sprintf("DELETE FROM %s WHERE %s", table, pick(g, g.rows(), g.rows(), g.rows(), fmt.Sprint("id > ", g.IntN(ids))))
}

// scratch changes a table that only this session knows.
func (g *generator) scratch() string {
	name := fmt.Sprint("scratch", g.session)
	create := fmt.Sprintf("CREATE %s TABLE IF NOT EXISTS %s (id serial PRIMARY KEY, n int); ", pick(g, "", "UNLOGGED"), name)
	return create + fmt.Sprintf(pick(g,
		"INSERT INTO %s (n) SELECT generate_series(1, 300)", "TRUNCATE %s RESTART IDENTITY", "DROP TABLE %s",
		"ALTER TABLE %s SET LOGGED", "ALTER TABLE %s ALTER n TYPE bigint"), name)
}

func (g *generator) upkeep() string {
	table := g.table()
	keepIndexes := "LOCK " + table + " IN ROW EXCLUSIVE MODE; " // The functions look up their index with no lock.
	return pick(g,
		"VACUUM "+table, "VACUUM (INDEX_CLEANUP ON) "+table, "VACUUM (FREEZE) "+table, "ANALYZE "+table,
		"VACUUM (TRUNCATE OFF) "+pick(g, "pg_class", "pg_attribute", "pg_depend"),
		keepIndexes+fmt.Sprintf("SELECT gin_clean_pending_list('%s_tags')", table),
		keepIndexes+fmt.Sprintf("SELECT brin_desummarize_range('%[1]s_ranged', %[2]d), brin_summarize_new_values('%[1]s_ranged')", table, g.IntN(20)))
}

func (g *generator) redefine() []string {
	table, c := g.table(), pick(g, columns...)
	end := pick(g, "COMMIT", "COMMIT", "ROLLBACK")
	return pick(g,
		[]string{"BEGIN", "LOCK " + table, "DROP INDEX " + c.index(table), c.createIndex(table), end},
		[]string{"BEGIN", "LOCK " + table, "REINDEX INDEX " + c.index(table), end},
		[]string{"BEGIN", "TRUNCATE " + table, insert(table, g.IntN(ids), firstRows/2), end},
		[]string{"BEGIN", "ALTER TABLE " + table + " ADD extra int DEFAULT 7", "ALTER TABLE " + table + " DROP extra", end},
		[]string{pick(g, "VACUUM FULL "+table, fmt.Sprintf("CLUSTER %[1]s USING %[1]s_pkey", table))},
		[]string{"CHECKPOINT"})
}
