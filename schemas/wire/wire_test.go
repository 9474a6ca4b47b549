package wire

import (
	"bytes"
	"net"
	"strings"
	"testing"

	"github.com/pgvarve/varve/schemas"
)

func TestFramesOfAnySizeReadBack(t *testing.T) {
	sizes := []int{0, 1, bufferSize, bufferSize + 1, MaxPayload}
	var stream []byte
	for i, size := range sizes {
		start := len(stream)
		stream = Finish(append(Begin(stream, FirstType), bytes.Repeat([]byte{byte(i)}, size)...), start)
	}
	frames := NewReader(bytes.NewReader(append(stream, 0xFF, 0, 0, 0, byte(FirstType))))
	for i, size := range sizes {
		if kind, payload, err := frames.Next(); err != nil || kind != FirstType || !bytes.Equal(payload, bytes.Repeat([]byte{byte(i)}, size)) {
			t.Fatalf("size %d: got type %d, %d bytes, %v", size, kind, len(payload), err)
		}
	}
	if _, _, err := frames.Next(); schemas.CodeOf(err) != schemas.CodeInvalid {
		t.Fatalf("an oversized frame gave %v", err)
	}
}

func TestShortPayloadIsAnError(t *testing.T) {
	fields := NewFields(AppendText(nil, "abc")[:5])
	if fields.Text() != "" || fields.Uint64() != 0 || fields.Err() == nil {
		t.Fatal("a short payload was read")
	}
}

func TestGreetingChecksProtocolTokenAndVersion(t *testing.T) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer listener.Close()
	go func() {
		for raw, err := listener.Accept(); err == nil; raw, err = listener.Accept() {
			if conn, err := Accept(raw, Protocol{"pages", 2, 3}, "right"); err == nil {
				conn.Close()
			}
		}
	}()
	conn, err := Dial(t.Context(), listener.Addr().String(), Protocol{"pages", 1, 9}, "right")
	if err != nil || conn.Version != 3 {
		t.Fatalf("got %+v, %v", conn, err)
	}
	conn.Close()
	for want, c := range map[string]struct {
		protocol Protocol
		token    schemas.Secret
	}{
		"token is wrong":    {Protocol{"pages", 2, 3}, "wrong"},
		"port speaks pages": {Protocol{"wal", 2, 3}, "right"},
		"upgrade the older": {Protocol{"pages", 1, 1}, "right"},
	} {
		if _, err := Dial(t.Context(), listener.Addr().String(), c.protocol, c.token); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}
