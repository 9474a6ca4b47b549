package remote

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"hash/crc32"
	"io"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/objectstore"
)

const (
	formatVersion   = 1
	maxDocumentSize = 256 << 20
)

// format says what a document holds.
type format string

const (
	formatManifest format = "varve-manifest"
	formatIndex    format = "varve-index"
	formatDeadlist format = "varve-deadlist"
)

// envelope lets a document be checked by itself, when nothing else has its hash.
type envelope struct {
	Format   format          `json:"format"`
	Version  int             `json:"version"`
	Checksum uint32          `json:"crc32"` // Of the bytes of Body.
	Body     json.RawMessage `json:"body"`
}

func encode(f format, document any) ([]byte, error) {
	body, err := json.Marshal(document)
	if err != nil {
		return nil, err
	}
	return json.Marshal(envelope{Format: f, Version: formatVersion, Checksum: crc32.ChecksumIEEE(body), Body: body})
}

func decode(key string, raw []byte, f format, document any) error {
	var e envelope
	if err := json.Unmarshal(raw, &e); err != nil || e.Format != f {
		return schemas.Errorf(schemas.CodeBroken, "object %s is not a %s: restore it from a backup of the store", key, f)
	}
	if e.Version != formatVersion {
		return schemas.Errorf(schemas.CodeBroken, "object %s has format %d, and this release reads %d: upgrade Varve", key, e.Version, formatVersion)
	}
	if crc32.ChecksumIEEE(e.Body) != e.Checksum {
		return schemas.Errorf(schemas.CodeBroken, "object %s fails its checksum: restore it from a backup of the store", key)
	}
	if err := json.Unmarshal(e.Body, document); err != nil {
		return schemas.Errorf(schemas.CodeBroken, "object %s is malformed: %w", key, err)
	}
	return nil
}

func digest(raw []byte) string {
	sum := sha256.Sum256(raw)
	return hex.EncodeToString(sum[:])
}

func fetch(ctx context.Context, store objectstore.Store, ref Ref, f format, document any) (err error) {
	var raw []byte
	if mirror, ok := store.(Mirror); ok {
		raw, err = mirror.read(ctx, ref)
	} else {
		raw, err = download(ctx, store, ref)
	}
	if err != nil {
		return err
	}
	return decode(ref.Key, raw, f, document)
}

func download(ctx context.Context, store objectstore.Store, ref Ref) ([]byte, error) {
	ctx, cancel := context.WithTimeout(ctx, transferTimeout)
	defer cancel()
	body, err := store.Get(ctx, ref.Key)
	if err != nil {
		return nil, err
	}
	defer body.Close()
	raw, err := io.ReadAll(io.LimitReader(body, maxDocumentSize))
	if err != nil {
		return nil, schemas.Errorf(schemas.CodeUnavailable, "cannot read object %s: %w", ref.Key, err)
	}
	if digest(raw) != ref.SHA256 {
		return nil, schemas.Errorf(schemas.CodeBroken, "object %s is not what was committed: restore it from a backup of the store", ref.Key)
	}
	return raw, nil
}
