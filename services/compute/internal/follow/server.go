package follow

import (
	"context"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/pgvarve/varve/schemas"
)

const commandTimeout = 20 * time.Second

func (s *server) close() {
	ctx, cancel := context.WithTimeout(context.Background(), time.Second)
	defer cancel()
	_ = s.Close(ctx) // The socket is closed in any case.
}

// rows runs a command, and returns its first result.
func (s *server) rows(ctx context.Context, command string) (rows [][]string, err error) {
	ctx, cancel := context.WithTimeout(ctx, commandTimeout)
	defer cancel()
	results, err := s.Exec(ctx, command).ReadAll()
	if err != nil || len(results) == 0 {
		return nil, s.failed(command, err)
	}
	for _, row := range results[0].Rows {
		rows = append(rows, texts(row))
	}
	return rows, nil
}

func texts(row [][]byte) []string {
	cells := make([]string, len(row))
	for i, cell := range row {
		cells[i] = string(cell)
	}
	return cells
}

// row is rows for a command that gives one row, of at least so many cells.
func (s *server) row(ctx context.Context, command string, cells int) ([]string, error) {
	rows, err := s.rows(ctx, command)
	if err == nil && (len(rows) != 1 || len(rows[0]) < cells) {
		err = s.nonsense(command)
	}
	if err != nil {
		return nil, err
	}
	return rows[0], nil
}

func (s *server) failed(command string, err error) error {
	if err == nil {
		return nil
	}
	verb, _, _ := strings.Cut(command, " ")
	return schemas.Errorf(schemas.CodeUnavailable, "%s failed on the source %s (%w): see its log", verb, s.host, err)
}

func (s *server) nonsense(command string) error {
	return schemas.Errorf(schemas.CodeInvalid, "the source %s does not answer %s as PostgreSQL does: connect to the server itself, not to a proxy", s.host, command)
}

func (s *server) show(ctx context.Context, setting string) (string, error) {
	row, err := s.row(ctx, "SHOW "+setting, 1)
	if err != nil {
		return "", err
	}
	return row[0], nil
}

// identity is what a source says of itself.
type identity struct {
	system  uint64
	flushed schemas.LSN
	lineage schemas.Lineage // The last is the present timeline.
}

func (id identity) timeline() uint32 { return id.lineage[len(id.lineage)-1].Timeline }

func (s *server) identify(ctx context.Context) (id identity, err error) {
	const command = "IDENTIFY_SYSTEM"
	row, err := s.row(ctx, command, 3)
	if err != nil {
		return id, err
	}
	var timeline uint32
	if _, err := fmt.Sscan(row[0]+" "+row[1], &id.system, &timeline); err != nil || id.flushed.UnmarshalText([]byte(row[2])) != nil {
		return id, s.nonsense(command)
	}
	history := []string{"", ""}
	if timeline > 1 {
		if history, err = s.row(ctx, fmt.Sprint("TIMELINE_HISTORY ", timeline), 2); err != nil {
			return id, err
		}
	}
	id.lineage, err = parseHistory(history[1], timeline)
	return id, err
}

// parseHistory reads a history file. Each line has a timeline, and the LSN where it ended.
func parseHistory(text string, present uint32) (lineage schemas.Lineage, err error) {
	var begin schemas.LSN
	for line := range strings.Lines(text) {
		words := strings.Fields(line)
		if len(words) == 0 || strings.HasPrefix(words[0], "#") {
			continue
		}
		timeline, err := strconv.ParseUint(words[0], 10, 32)
		lineage = append(lineage, schemas.Era{Timeline: uint32(timeline), Begin: begin})
		if err != nil || len(words) < 2 || begin.UnmarshalText([]byte(words[1])) != nil {
			return nil, schemas.Errorf(schemas.CodeInvalid, "the history file of the source's timeline %d is malformed: restore it in its pg_wal", present)
		}
	}
	return append(lineage, schemas.Era{Timeline: present, Begin: begin}), nil
}

// createSlot makes a physical slot that holds WAL at once, unless there is one of that name.
func (s *server) createSlot(ctx context.Context, name, kind string) error {
	switch _, err := s.rows(ctx, fmt.Sprintf("CREATE_REPLICATION_SLOT %s %s PHYSICAL RESERVE_WAL", name, kind)); stateOf(err) {
	case duplicate:
		return nil
	case noFreeSlot, notConfigured:
		return schemas.Errorf(schemas.CodeInvalid,
			"the source %s has no free replication slot: drop an unused one (see pg_replication_slots), or raise its max_replication_slots and restart it", s.host)
	default:
		return err
	}
}

// dropSlot waits for a walsender that has yet to notice that its client has gone.
func (s *server) dropSlot(ctx context.Context, name string) error {
	_, err := s.rows(ctx, "DROP_REPLICATION_SLOT "+name+" WAIT")
	if stateOf(err) == noSuchObject {
		return nil
	}
	return err
}
