package gateway

import (
	"context"
	"encoding/binary"
	"io"
	"net"
	"time"
)

// A server's message is | type 1 | length 4 | body |, and its length counts itself.
const (
	messageBodyAt  = 5
	backendKeyData = 'K'
	readyForQuery  = 'Z'
	maxLogin       = 1 << 20 // Of one message before a session's first query.
)

// relay returns when the server has ended the session, which it does when the client has.
// So a query that outlives its client still keeps the endpoint awake.
func (g *Gateway) relay(client, server net.Conn, startup packet) error {
	if _, err := server.Write(startup); err != nil {
		return err
	}
	sent := make(chan struct{})
	go func() {
		defer close(sent)
		_, _ = io.Copy(server, client) // However it ends, the server is told.
		_ = server.(*net.TCPConn).CloseWrite()
	}()
	defer func() {
		_ = client.SetReadDeadline(time.Now())
		_ = server.SetWriteDeadline(time.Now())
		<-sent
	}()
	key, err := g.relayLogin(client, server)
	defer g.backends.Delete(key)
	if err == nil {
		_, err = io.Copy(client, server)
	}
	return err
}

// relayLogin passes the server's messages on until it has seen the session's cancel key,
// which it records before the client can know it.
func (g *Gateway) relayLogin(client, server net.Conn) (key string, err error) {
	var unread []byte
	chunk := make([]byte, 4<<10)
	for done := false; !done && len(unread) < maxLogin; {
		n, err := server.Read(chunk)
		if err != nil {
			return key, err
		}
		if key, unread, done = findKey(append(unread, chunk[:n]...)); key != "" {
			g.backends.Store(key, server.RemoteAddr().String())
		}
		if _, err := client.Write(chunk[:n]); err != nil {
			return key, err
		}
	}
	return key, nil
}

// findKey reads whole messages, and returns what is left of a partial one.
func findKey(messages []byte) (key string, rest []byte, done bool) {
	for len(messages) >= messageBodyAt {
		size := 1 + int64(binary.BigEndian.Uint32(messages[1:]))
		switch {
		case size < messageBodyAt || messages[0] == readyForQuery:
			return "", nil, true
		case size > int64(len(messages)):
			return "", messages, false
		case messages[0] == backendKeyData:
			return string(messages[messageBodyAt:size]), nil, true
		}
		messages = messages[size:]
	}
	return "", messages, false
}

// cancel hands a request to the PostgreSQL that gave out its key. The protocol has no
// reply: a client takes the end of the connection to mean that the signal has been sent.
func (g *Gateway) cancel(ctx context.Context, request packet) {
	address, known := g.backends.Load(string(request[bodyAt:]))
	if !known {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, handshakeTimeout)
	defer cancel()
	server, err := new(net.Dialer).DialContext(ctx, "tcp", address.(string))
	if err != nil {
		return
	}
	defer server.Close()
	defer context.AfterFunc(ctx, func() { _ = server.Close() })()
	if _, err := server.Write(request); err == nil {
		_, _ = server.Read(make([]byte, 1))
	}
}
