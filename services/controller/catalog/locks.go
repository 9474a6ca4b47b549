package catalog

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/jackc/pgx/v5"
)

// Locks order the work of several controllers. They are PostgreSQL's advisory locks, so
// they end with their process. A holder may learn late that it has lost one, so no safety
// may rest on them.

const (
	// lockPatience is how long a holder that is frozen or cut off keeps its locks.
	lockPatience = 10 * time.Second
	lockRenewal  = lockPatience / 10
)

var errClosed = errors.New("this process is shutting down")

// locks holds all of a process's locks in one session, outside the pool, so that holders
// can never use the pool up.
type locks struct {
	config *pgx.ConnConfig
	turn   chan struct{} // Holds a value while session is in use.
	life   context.Context
	end    context.CancelCauseFunc

	session  *lockSession
	renewals sync.WaitGroup
}

type lockSession struct {
	conn *pgx.Conn
	life context.Context
	end  context.CancelFunc
	held map[string]bool // PostgreSQL would grant a session its own lock again.
}

func newLocks(config *pgx.ConnConfig) *locks {
	l := &locks{config: config.Copy(), turn: make(chan struct{}, 1)}
	l.config.RuntimeParams["idle_session_timeout"] = lockPatience.String()
	l.life, l.end = context.WithCancelCause(context.Background())
	return l
}

// Lock is a lock that this process has taken.
type Lock struct {
	locks   *locks
	session *lockSession
	name    string
	life    context.Context
	end     context.CancelFunc
}

// TryLock returns nil if another caller, in any process, has the lock of that name.
func (c *Catalog) TryLock(ctx context.Context, name string) (*Lock, error) {
	l := c.locks
	select {
	case l.turn <- struct{}{}:
		defer func() { <-l.turn }()
	case <-ctx.Done():
		return nil, explain(ctx.Err())
	}
	reused := l.session != nil
	lock, err := l.try(ctx, name)
	if err != nil && reused { // The catalog may have restarted since.
		lock, err = l.try(ctx, name)
	}
	return lock, explain(err)
}

func (l *locks) try(ctx context.Context, name string) (*Lock, error) {
	if err := l.connect(ctx); err != nil || l.session.held[name] {
		return nil, err
	}
	taken, err := l.ask(`SELECT pg_try_advisory_lock(hashtextextended($1, 0))`, name)
	if err != nil || !taken {
		return nil, err
	}
	l.session.held[name] = true
	lock := &Lock{locks: l, session: l.session, name: name}
	lock.life, lock.end = context.WithCancel(l.session.life)
	return lock, nil
}

// IsLocked reports whether any process has the lock of that name.
func (c *Catalog) IsLocked(ctx context.Context, name string) (locked bool, err error) {
	err = c.pool.QueryRow(ctx, `SELECT NOT pg_try_advisory_xact_lock_shared(hashtextextended($1, 0))`, name).Scan(&locked)
	return locked, explain(err)
}

// Held returns a context that ends at Unlock, or once this process finds that it has lost the lock.
func (k *Lock) Held() context.Context { return k.life }

// Unlock gives the lock up. It is called once.
func (k *Lock) Unlock() {
	k.end()
	k.locks.within(k.session, func() {
		delete(k.session.held, k.name)
		_, _ = k.locks.ask(`SELECT pg_advisory_unlock(hashtextextended($1, 0))`, k.name) // A failure ends the session, and so the lock.
	})
}

// within calls use in its turn, unless the session has ended.
func (l *locks) within(session *lockSession, use func()) {
	l.turn <- struct{}{}
	defer func() { <-l.turn }()
	if l.session == session {
		use()
	}
}

func (l *locks) connect(ctx context.Context) error {
	if err := context.Cause(l.life); err != nil || l.session != nil {
		return err
	}
	conn, err := pgx.ConnectConfig(ctx, l.config)
	if err != nil {
		return err
	}
	session := &lockSession{conn: conn, held: map[string]bool{}}
	session.life, session.end = context.WithCancel(l.life)
	l.session = session
	l.renewals.Go(func() {
		for {
			select {
			case <-session.life.Done():
				return
			case <-time.After(lockRenewal):
				l.within(session, func() { _, _ = l.ask(`SELECT true`) }) // A failure ends the session.
			}
		}
	})
	return nil
}

// ask takes no caller's context: its end would break the connection, and cost others their locks.
func (l *locks) ask(query string, args ...any) (answer bool, err error) {
	ctx, cancel := context.WithTimeout(l.life, lockPatience)
	defer cancel()
	if err = l.session.conn.QueryRow(ctx, query, args...).Scan(&answer); err != nil {
		l.disconnect()
	}
	return answer, err
}

func (l *locks) disconnect() {
	if l.session == nil {
		return
	}
	l.session.end()
	ctx, cancel := context.WithTimeout(context.Background(), lockRenewal)
	defer cancel()
	_ = l.session.conn.Close(ctx) // The socket is closed in any case.
	l.session = nil
}

func (l *locks) close() {
	l.end(errClosed)
	l.turn <- struct{}{}
	l.disconnect()
	<-l.turn
	l.renewals.Wait()
}
