package carried

import (
	"bytes"
	"crypto/sha256"
	"maps"
	"slices"
	"testing"

	"github.com/pgvarve/varve/schemas"
)

var (
	nonce = [32]byte{1, 2, 3}
	files = Files{Settings: {}, Statements: []byte("statements")}
)

func TestFilesComeBackFromARecord(t *testing.T) {
	message, found := MessageIn(RecordData(Seal(nonce, files)))
	got, err := Open(nonce, message)
	if !found || err != nil || !maps.EqualFunc(got, files, bytes.Equal) {
		t.Fatalf("got %v, %v, %v", got, found, err)
	}
}

func TestMessageThatTheClusterDidNotSealIsIgnored(t *testing.T) {
	sealed := Seal(nonce, files)
	others := [][]byte{Seal([32]byte{}, files)}
	for i := range sealed {
		changed := slices.Clone(sealed)
		changed[i]++
		others = append(others, changed, sealed[:i])
	}
	for _, message := range others {
		if got, err := Open(nonce, message); got != nil || err != nil {
			t.Fatalf("%x gave %v, %v", message, got, err)
		}
	}
}

func TestSealedMessageThatCannotBeReadIsRefused(t *testing.T) {
	sealed := Seal(nonce, files)
	for _, body := range []string{magic + "\x02", magic + "\x01\x09\x00\x00\x00\x00", string(sealed[:len(sealed)-sha256.Size-1])} {
		if _, err := Open(nonce, append([]byte(body), sign(nonce, []byte(body))...)); schemas.CodeOf(err) != schemas.CodeBroken {
			t.Errorf("%q gave %v", body, err)
		}
	}
}
