package protocol

import (
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/schemas/wire"
)

// Reason says how much of its route a client should refresh.
type Reason uint8

// The reasons.
const (
	// ObjectNotFound means that the partition is not served here now. Refresh its entry.
	ObjectNotFound Reason = iota + 1
	// ParentPartitionMisused means that the hash has gone to a child. Refresh every entry.
	ParentPartitionMisused
)

func (r Reason) String() string {
	if r == ParentPartitionMisused {
		return "ERR_PARENT_PARTITION_MISUSED"
	}
	return "ERR_OBJECT_NOT_FOUND"
}

// Refusal is the failure of a request that was routed wrongly. Its code is CodeUnavailable,
// so a client that does not know refusals still refreshes its route and asks again.
type Refusal struct {
	Reason Reason
	Count  schemas.PartitionCount // The partition's own, with ParentPartitionMisused.
	cause  error
}

// Refuse returns a Refusal.
func Refuse(reason Reason, count schemas.PartitionCount, format string, args ...any) error {
	return &Refusal{reason, count, schemas.Errorf(schemas.CodeUnavailable, "%s: %s", reason, fmt.Sprintf(format, args...))}
}

func (r *Refusal) Error() string { return r.cause.Error() }
func (r *Refusal) Unwrap() error { return r.cause }

// AppendFailure appends the rest of a TypeFailure frame.
func AppendFailure(buf []byte, err error) []byte {
	buf = wire.AppendError(buf, err)
	if r, refused := errors.AsType[*Refusal](err); refused {
		buf = binary.BigEndian.AppendUint32(append(buf, byte(r.Reason)), uint32(r.Count))
	}
	return buf
}

// ParseFailure reads what AppendFailure wrote.
func ParseFailure(f *wire.Fields) error {
	cause := f.Failure()
	reason, count := Reason(f.Uint8()), schemas.PartitionCount(f.Uint32())
	if reason != ObjectNotFound && reason != ParentPartitionMisused {
		return cause
	}
	return &Refusal{reason, count, cause}
}
