package schemas

import (
	"bytes"
	"encoding/binary"
	"encoding/hex"
	"fmt"
)

// KeySize is the length of a Key in bytes.
const KeySize = 18

// Key addresses one value of a timeline. Keys sort as bytes, and each field is big-endian.
//
//	| kind 1 | tablespace 4 | database 4 | relation 4 | fork 1 | block 4 |
//
// Kind 0 is a page of a relation. Other kinds use the fields in their own ways.
type Key [KeySize]byte

const (
	keyTablespace = 1
	keyDatabase   = 5
	keyRelation   = 9
	keyFork       = 13
	keyBlock      = 14
)

// KeyKind is the first byte of a Key.
type KeyKind uint8

// KindPage is the kind of a relation's pages.
const KindPage KeyKind = 0

// MaxKey is the end of the key space. No value has it.
func MaxKey() Key { return maxKey }

var maxKey = Key(bytes.Repeat([]byte{0xFF}, KeySize))

// NewKey puts a key together from its fields.
func NewKey(kind KeyKind, rel RelTag, block BlockNumber) (k Key) {
	k[0] = byte(kind)
	binary.BigEndian.PutUint32(k[keyTablespace:], uint32(rel.Tablespace))
	binary.BigEndian.PutUint32(k[keyDatabase:], uint32(rel.Database))
	binary.BigEndian.PutUint32(k[keyRelation:], uint32(rel.Relation))
	k[keyFork] = byte(rel.Fork)
	binary.BigEndian.PutUint32(k[keyBlock:], uint32(block))
	return k
}

// ParseKey reads 36 hexadecimal digits.
func ParseKey(s string) (Key, error) {
	raw, err := hex.DecodeString(s)
	if err != nil || len(raw) != KeySize {
		return Key{}, Errorf(CodeInvalid, "%q is not a key: write %d hexadecimal digits", s, 2*KeySize)
	}
	return Key(raw), nil
}

// Kind returns the first field.
func (k Key) Kind() KeyKind { return KeyKind(k[0]) }

// Rel returns the four middle fields.
func (k Key) Rel() RelTag {
	return RelTag{
		Tablespace: OID(binary.BigEndian.Uint32(k[keyTablespace:])),
		Database:   OID(binary.BigEndian.Uint32(k[keyDatabase:])),
		Relation:   OID(binary.BigEndian.Uint32(k[keyRelation:])),
		Fork:       Fork(k[keyFork]),
	}
}

// Block returns the last field.
func (k Key) Block() BlockNumber { return BlockNumber(binary.BigEndian.Uint32(k[keyBlock:])) }

// WithBlock returns k with another last field.
func (k Key) WithBlock(block BlockNumber) Key {
	binary.BigEndian.PutUint32(k[keyBlock:], uint32(block))
	return k
}

// Next returns the key that follows k. MaxKey follows itself.
func (k Key) Next() Key {
	for i := KeySize - 1; i >= 0; i-- {
		if k[i]++; k[i] != 0 {
			return k
		}
	}
	return MaxKey()
}

// Compare returns -1, 0 or 1 as k sorts before, with or after other.
func (k Key) Compare(other Key) int { return bytes.Compare(k[:], other[:]) }

func (k Key) String() string { return fmt.Sprintf("%X", k[:]) }
