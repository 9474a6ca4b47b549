package follow

import (
	"context"
	"errors"
	"fmt"
	"io"
	"strconv"
	"strings"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/pgvarve/varve/schemas"
)

// The server answers with the start, the tablespaces, a stream of archives, and the end.
// The slot holds the WAL, so the backup need neither carry it nor wait for its archiving.
const backupCommand = "BASE_BACKUP (LABEL 'varve import', PROGRESS, CHECKPOINT 'fast', WAIT false)"

// The messages of that stream.
const (
	archiveTag = 'n' // | file name, with a NUL | path, with a NUL |
	contentTag = 'd'
)

// position is a backup's start or end.
type position struct {
	lsn      schemas.LSN
	timeline uint32
}

// backup is a base backup that is being received. It reads as the present archive.
type backup struct {
	*server
	start position
	bytes int64 // The server's estimate.

	unread []byte
	next   string // The name of the archive that follows, once the present one has ended.
	ended  bool   // No archive follows.
}

// beginBackup returns once the source has made its checkpoint. Close the connection to cancel.
func (s *server) beginBackup() (*backup, error) {
	s.Frontend().Send(&pgproto3.Query{String: backupCommand})
	if err := s.Frontend().Flush(); err != nil {
		return nil, s.failed(backupCommand, err)
	}
	b := &backup{server: s}
	rows, err := rowsUntil[*pgproto3.CopyOutResponse](b)
	if err != nil {
		return nil, err
	}
	if b.start, err = b.position(rows); err != nil {
		return nil, err
	}
	for _, tablespace := range rows[1:] {
		kilobytes, _ := strconv.ParseInt(tablespace[len(tablespace)-1], 10, 64) // It only scales a bar.
		b.bytes += kilobytes << 10
	}
	return b, nil
}

func (b *backup) receive() (pgproto3.BackendMessage, error) {
	message, err := b.Frontend().Receive()
	if refusal, ok := message.(*pgproto3.ErrorResponse); ok {
		// Only a server that stops, or a cancelled walsender, may do better next time.
		if err = pgconn.ErrorResponseToPgError(refusal); !strings.HasPrefix(refusal.Code, "57") {
			return nil, schemas.Errorf(schemas.CodeInvalid, "the source %s cannot make a base backup (%w): see its log", b.host, err)
		}
	}
	return message, b.failed(backupCommand, err)
}

func rowsUntil[Last pgproto3.BackendMessage](b *backup) (rows [][]string, err error) {
	for {
		message, err := b.receive()
		if _, last := message.(Last); last || err != nil {
			return rows, err
		}
		if row, ok := message.(*pgproto3.DataRow); ok && len(row.Values) > 0 {
			rows = append(rows, texts(row.Values))
		}
	}
}

func (b *backup) position(rows [][]string) (at position, err error) {
	if len(rows) == 0 || len(rows[0]) < 2 || at.lsn.UnmarshalText([]byte(rows[0][0])) != nil {
		return at, b.nonsense("BASE_BACKUP")
	}
	_, err = fmt.Sscan(rows[0][1], &at.timeline)
	return at, err
}

func (b *backup) Read(dst []byte) (int, error) {
	for len(b.unread) == 0 {
		if b.next != "" || b.ended {
			return 0, io.EOF
		}
		message, err := b.receive()
		if err != nil {
			return 0, err
		}
		_, b.ended = message.(*pgproto3.CopyDone)
		if piece, ok := message.(*pgproto3.CopyData); ok && len(piece.Data) > 0 {
			switch piece.Data[0] {
			case contentTag:
				b.unread = piece.Data[1:]
			case archiveTag:
				b.next, _, _ = strings.Cut(string(piece.Data[1:]), "\x00")
			}
		}
	}
	n := copy(dst, b.unread)
	b.unread = b.unread[n:]
	return n, nil
}

// relayTo passes on every archive, and returns the backup's end.
func (b *backup) relayTo(ctx context.Context, r *relay) (end position, err error) {
	for err == nil {
		if _, err = io.Copy(io.Discard, b); err != nil || b.ended {
			break
		}
		folder := "pg_tblspc/" + strings.TrimSuffix(b.next, ".tar")
		if b.next == "base.tar" {
			folder = ""
		}
		b.next = ""
		err = r.addArchive(ctx, folder, b)
	}
	if errors.Is(err, io.ErrUnexpectedEOF) {
		return end, b.failed(backupCommand, err)
	}
	if err != nil {
		return end, err
	}
	rows, err := rowsUntil[*pgproto3.ReadyForQuery](b)
	if err != nil {
		return end, err
	}
	return b.position(rows)
}
