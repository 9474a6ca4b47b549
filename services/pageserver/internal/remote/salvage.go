package remote

import (
	"context"
	"encoding/json"
	"io"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/objectstore"
)

// FindManifest reads a manifest that no catalog vouches for, and returns its hash too. One
// that a later release wrote is CodeConflict: it is not damaged, and must not be passed over.
func FindManifest(ctx context.Context, store objectstore.Store, key string) (m Manifest, sha256 string, err error) {
	ctx, cancel := context.WithTimeout(ctx, transferTimeout)
	defer cancel()
	body, err := store.Get(ctx, key)
	if err != nil {
		return m, "", err
	}
	defer body.Close()
	raw, err := io.ReadAll(io.LimitReader(body, maxDocumentSize))
	if err != nil {
		return m, "", schemas.Errorf(schemas.CodeUnavailable, "cannot read object %s: %w", key, err)
	}
	err = decode(key, raw, formatManifest, &m)
	if e := (envelope{}); json.Unmarshal(raw, &e) == nil && e.Version > formatVersion {
		err = schemas.Errorf(schemas.CodeConflict, "%w", err)
	}
	return m, digest(raw), err
}

// Reissue writes a manifest, whose indexes are stored already, as the txn's only object.
func (t *Txn) Reissue(ctx context.Context, manifest Manifest) (schemas.ManifestRef, error) {
	manifest.Txn = t.id
	ref, err := t.putDocument(ctx, "manifest", formatManifest, manifest)
	return schemas.ManifestRef{Txn: t.id, Key: ref.Key, SHA256: ref.SHA256}, err
}
