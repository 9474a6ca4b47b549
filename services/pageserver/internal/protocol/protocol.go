// Package protocol encodes GetPage, the protocol between endpoints and pageservers.
//
// A client sends requests without waiting, and replies come in any order.
//
//	request  | id 8 | tenant 16 | partition 4 | hash 4 | timeline 16 | first key 18 |
//	         | count 4 | lsn 8 | not modified since 8 |
//	pages    | id 8 | count pages |
//	failure  | id 8 | error | and, for a Refusal: | reason 1 | partition count 4 |
package protocol

import (
	"encoding/binary"
	"time"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/schemas/wire"
)

// GetPage is what both ends name in the greeting.
var GetPage = wire.Protocol{Name: "varve-getpage", Oldest: 1, Newest: 1}

// The frame types.
const (
	TypeRequest = wire.FirstType + iota
	TypePages
	TypeFailure
)

const (
	// MaxPages bounds the pages of one request.
	MaxPages = 128
	// MaxInFlight bounds the unanswered requests on one connection.
	MaxInFlight = 128
	// LeaseRenewal is how often a reader renews its lease, and how long it waits for an answer.
	LeaseRenewal = 10 * time.Second
)

// Request asks for neighbouring pages of one stripe.
type Request struct {
	ID               uint64
	Partition        schemas.PartitionRef
	Hash             schemas.PartitionHash
	Timeline         schemas.TimelineID
	Rel              schemas.RelTag
	First            schemas.BlockNumber
	Count            int
	LSN              schemas.LSN
	NotModifiedSince schemas.LSN
}

// Append appends the request's frame.
func (r *Request) Append(buf []byte) []byte {
	start, key := len(buf), schemas.NewKey(schemas.KindPage, r.Rel, r.First)
	buf = binary.BigEndian.AppendUint64(wire.Begin(buf, TypeRequest), r.ID)
	buf = append(buf, r.Partition.Tenant[:]...)
	buf = binary.BigEndian.AppendUint32(buf, uint32(r.Partition.Index))
	buf = binary.BigEndian.AppendUint32(buf, uint32(r.Hash))
	buf = append(buf, r.Timeline[:]...)
	buf = append(buf, key[:]...)
	buf = binary.BigEndian.AppendUint32(buf, uint32(r.Count))
	buf = binary.BigEndian.AppendUint64(buf, uint64(r.LSN))
	buf = binary.BigEndian.AppendUint64(buf, uint64(r.NotModifiedSince))
	return wire.Finish(buf, start)
}

// ParseRequest reads the payload of a TypeRequest frame.
func ParseRequest(payload []byte) (r Request, err error) {
	f := wire.NewFields(payload)
	r.ID = f.Uint64()
	r.Partition = schemas.PartitionRef{Tenant: f.ID(), Index: schemas.PartitionIndex(f.Uint32())}
	r.Hash, r.Timeline = schemas.PartitionHash(f.Uint32()), f.ID()
	var key schemas.Key
	copy(key[:], f.Bytes(len(key)))
	r.Rel, r.First, r.Count = key.Rel(), key.Block(), int(f.Uint32())
	r.LSN, r.NotModifiedSince = schemas.LSN(f.Uint64()), schemas.LSN(f.Uint64())
	return r, f.Err()
}

// Check refuses a request that contradicts itself.
func (r *Request) Check() error {
	switch {
	case r.Count < 1 || r.Count > MaxPages || int(r.First%schemas.StripeBlocks)+r.Count > schemas.StripeBlocks:
		return schemas.Errorf(schemas.CodeInvalid, "cannot read %d pages from block %d: ask for 1 to %d, within one stripe of %d",
			r.Count, r.First, MaxPages, schemas.StripeBlocks)
	case r.Hash != schemas.HashPage(r.Rel, r.First):
		return schemas.Errorf(schemas.CodeInvalid, "%#x is not the hash of block %d of %s: check that both ends run the same release of Varve",
			r.Hash, r.First, r.Rel)
	case r.NotModifiedSince > r.LSN:
		return schemas.Errorf(schemas.CodeInvalid, "cannot read at %s what is not modified since %s: the second must not be later", r.LSN, r.NotModifiedSince)
	}
	return nil
}

// BeginReply appends the start of a TypePages or TypeFailure frame.
func BeginReply(buf []byte, t wire.Type, id uint64) []byte {
	return binary.BigEndian.AppendUint64(wire.Begin(buf, t), id)
}
