package wire

import (
	"context"
	"crypto/subtle"
	"encoding/binary"
	"errors"
	"net"
	"time"

	"github.com/pgvarve/varve/schemas"
)

const (
	greetingTimeout = 5 * time.Second
	maxGreeting     = 4 << 10 // All that a peer without the token can make a server read.
)

// Protocol is a protocol's name, and the versions of it that this program speaks.
type Protocol struct {
	Name           string
	Oldest, Newest uint32
}

// Conn is a connection that has been greeted.
type Conn struct {
	net.Conn
	Frames  *Reader
	Version uint32 // The newest that both ends speak.
}

// Dial connects to address and greets it.
func Dial(ctx context.Context, address string, p Protocol, token schemas.Secret) (*Conn, error) {
	dialer := net.Dialer{Timeout: greetingTimeout}
	raw, err := dialer.DialContext(ctx, "tcp", address)
	if err != nil {
		return nil, schemas.Errorf(schemas.CodeUnavailable, "%w", err)
	}
	stop := context.AfterFunc(ctx, func() { _ = raw.Close() })
	defer stop()
	return greet(raw, func(c *Conn) error { return c.hello(p, token) })
}

// Accept answers the greeting on a new connection. If that fails, it tells the peer
// why and closes the connection.
func Accept(raw net.Conn, p Protocol, token schemas.Secret) (*Conn, error) {
	return greet(raw, func(c *Conn) error {
		if err := c.checkHello(p, token); err != nil {
			_ = c.WriteError(err) // The peer may be gone.
			return err
		}
		_, err := c.Write(Finish(binary.BigEndian.AppendUint32(Begin(nil, typeWelcome), c.Version), 0))
		return err
	})
}

// WriteError sends err in a TypeError frame.
func (c *Conn) WriteError(err error) error {
	_, err = c.Write(Finish(AppendError(Begin(nil, TypeError), err), 0))
	return err
}

func greet(raw net.Conn, exchange func(*Conn) error) (*Conn, error) {
	c := &Conn{Conn: raw, Frames: NewReader(raw)}
	c.Frames.limit = maxGreeting
	if err := errors.Join(raw.SetDeadline(time.Now().Add(greetingTimeout)), exchange(c), raw.SetDeadline(time.Time{})); err != nil {
		_ = raw.Close()
		return nil, err
	}
	c.Frames.limit = MaxPayload
	return c, nil
}

func (c *Conn) hello(p Protocol, token schemas.Secret) error {
	buf := AppendText(Begin(nil, typeHello), p.Name)
	buf = binary.BigEndian.AppendUint32(buf, p.Oldest)
	buf = binary.BigEndian.AppendUint32(buf, p.Newest)
	if _, err := c.Write(Finish(AppendText(buf, string(token)), 0)); err != nil {
		return err
	}
	t, payload, err := c.Frames.Next()
	if err != nil {
		return err
	}
	fields := NewFields(payload)
	if t == TypeError {
		return fields.Failure()
	}
	if c.Version = fields.Uint32(); t != typeWelcome || c.Version < p.Oldest || c.Version > p.Newest {
		return schemas.Errorf(schemas.CodeInvalid, "%s does not speak %s: check the address", c.RemoteAddr(), p.Name)
	}
	return nil
}

func (c *Conn) checkHello(p Protocol, token schemas.Secret) error {
	t, payload, err := c.Frames.Next()
	if err != nil {
		return err
	}
	fields := NewFields(payload)
	name, oldest, newest, offered := fields.Text(), fields.Uint32(), fields.Uint32(), fields.Text()
	c.Version = min(newest, p.Newest)
	switch {
	case t != typeHello || fields.Err() != nil || name != p.Name:
		return schemas.Errorf(schemas.CodeInvalid, "this port speaks %s: check the address", p.Name)
	case token == "" || subtle.ConstantTimeCompare([]byte(offered), []byte(token)) != 1:
		return schemas.Errorf(schemas.CodeUnauthorized, "the token is wrong: give every node the same VARVE_TOKEN")
	case c.Version < max(oldest, p.Oldest):
		return schemas.Errorf(schemas.CodeInvalid, "this node speaks %s %d to %d, and the peer %d to %d: upgrade the older one",
			p.Name, p.Oldest, p.Newest, oldest, newest)
	}
	return nil
}
