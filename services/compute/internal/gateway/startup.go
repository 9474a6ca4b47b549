package gateway

import (
	"bytes"
	"crypto/tls"
	"encoding/binary"
	"io"
	"net"
	"strings"
	"time"

	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/pgvarve/varve/schemas"
)

// packet is one of the messages that may begin a connection.
//
//	| length 4 | code 4 | body |
//
// The code is a request, or else a protocol version, whose body is pairs of C strings.
type packet []byte

const (
	lengthSize = 4
	bodyAt     = 8
	maxPacket  = 10000 // As PostgreSQL's own limit.

	cancelCode = 1234<<16 | 5678
	tlsCode    = 1234<<16 | 5679
	gssCode    = 1234<<16 | 5680
	majorThree = 3

	tlsHandshake = 0x16 // The first byte from a client that starts TLS without asking.
	alpn         = "postgresql"

	refusalTimeout = time.Second
)

func (p packet) code() uint32 { return binary.BigEndian.Uint32(p[lengthSize:]) }

// greet settles encryption, and returns the first packet that is not about that. It reads
// no byte ahead, so nothing that was sent in the clear can pass for encrypted.
func (g *Gateway) greet(raw net.Conn) (client net.Conn, first packet, err error) {
	var lead [1]byte
	if _, err := io.ReadFull(raw, lead[:]); err != nil {
		return raw, nil, err
	}
	client = raw
	rest := io.MultiReader(bytes.NewReader(lead[:]), raw)
	if lead[0] == tlsHandshake {
		client = tls.Server(reread{raw, rest}, g.tls)
		rest = client
	}
	for mayAskGSS := true; ; {
		if first, err = readPacket(rest); err != nil {
			return client, nil, err
		}
		switch code := first.code(); {
		case code == gssCode && client == raw && mayAskGSS:
			mayAskGSS = false
			_, err = raw.Write([]byte("N"))
		case code == tlsCode && client == raw:
			_, err = raw.Write([]byte("S"))
			client = tls.Server(raw, g.tls)
			rest = client
		default:
			return client, first, nil
		}
		if err != nil {
			return client, nil, err
		}
	}
}

// reread is a connection whose first byte has been looked at.
type reread struct {
	net.Conn
	whole io.Reader
}

func (r reread) Read(p []byte) (int, error) { return r.whole.Read(p) }

var errProtocol = schemas.Errorf(schemas.CodeInvalid, "this port speaks version 3 of PostgreSQL's protocol: connect with a PostgreSQL client")

func readPacket(r io.Reader) (packet, error) {
	var head [lengthSize]byte
	if _, err := io.ReadFull(r, head[:]); err != nil {
		return nil, err
	}
	length := binary.BigEndian.Uint32(head[:])
	if length < bodyAt || length > maxPacket {
		return nil, errProtocol
	}
	p := append(make(packet, 0, length), head[:]...)[:length]
	_, err := io.ReadFull(r, p[lengthSize:])
	return p, err
}

// branch returns the branch that a startup packet names. As in PostgreSQL, the last word wins.
func (p packet) branch() (schemas.BranchKey, error) {
	if p.code()>>16 != majorThree {
		return schemas.BranchKey{}, errProtocol
	}
	var named string
	for texts := strings.Split(string(p[bodyAt:]), "\x00"); len(texts) >= 2; texts = texts[2:] {
		for word := range strings.FieldsSeq(texts[1]) {
			if key, found := strings.CutPrefix(word, schemas.BranchOption); found && texts[0] == "options" {
				named = key
			}
		}
	}
	if named == "" {
		return schemas.BranchKey{}, schemas.Errorf(schemas.CodeInvalid,
			"the connection names no branch: use the whole URL that `varve branch show` gives, with its options")
	}
	return schemas.ParseBranchKey(named)
}

// requireTLS lets only this machine's own clients connect in the clear.
func requireTLS(client net.Conn) error {
	_, encrypted := client.(*tls.Conn)
	if peer, ok := client.RemoteAddr().(*net.TCPAddr); encrypted || ok && peer.IP.IsLoopback() {
		return nil
	}
	return schemas.Errorf(schemas.CodeUnauthorized, "a connection from another machine needs TLS: set sslmode=require")
}

var sqlStates = map[schemas.Code]string{
	schemas.CodeInvalid:      "08P01", // protocol_violation
	schemas.CodeUnauthorized: "28000", // invalid_authorization_specification
	schemas.CodeUnavailable:  "57P03", // cannot_connect_now
}

// refuse tells a client why, as PostgreSQL would.
func refuse(client net.Conn, why error) {
	state, known := sqlStates[schemas.CodeOf(why)]
	if !known {
		state = "08004" // sqlserver_rejected_establishment_of_sqlconnection
	}
	refusal := pgproto3.ErrorResponse{Severity: "FATAL", SeverityUnlocalized: "FATAL", Code: state, Message: why.Error()}
	if message, err := refusal.Encode(nil); err == nil && client.SetWriteDeadline(time.Now().Add(refusalTimeout)) == nil {
		_, _ = client.Write(message) // It may be gone.
	}
}
