package remote

import "github.com/pgvarve/varve/schemas"

// Bookmark is where a pageserver stands in one partition, kept on its own disk.
type Bookmark struct {
	Node     schemas.NodeID   `json:"node"`
	Location schemas.Location `json:"location"`

	// The rest is for an attached partition.
	Session    string                             `json:"session,omitempty"`
	Grant      schemas.TxnGrant                   `json:"grant,omitzero"` // The open txn, the last commit and the latest routes.
	Consistent map[schemas.TimelineID]schemas.LSN `json:"remote_consistent_lsn,omitempty"`
	// InDoubt is a commit of the open txn that may have been sent.
	InDoubt *schemas.CommitTxn `json:"in_doubt,omitempty"`
}

const formatBookmark format = "varve-bookmark"

// Encode returns the bookmark with a version and a checksum.
func (b *Bookmark) Encode() ([]byte, error) { return encode(formatBookmark, b) }

// DecodeBookmark checks and reads what Encode made.
func DecodeBookmark(name string, raw []byte) (b Bookmark, err error) {
	err = decode(name, raw, formatBookmark, &b)
	return b, err
}
