// Package objectstore keeps objects in S3 or in a local directory.
package objectstore

import (
	"context"
	"io"
	"io/fs"
	"iter"
	"log/slog"
	"strings"
	"unicode"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/durable"
)

// Object is an entry of a listing.
type Object struct {
	Key  string
	Size int64
}

// Store is a set of objects. A key is a slash-separated path, and no key is a folder of another.
type Store interface {
	// Put stores all of body, from its start. The object appears whole or not at all,
	// and is durable once Put returns. It is sent once: after an error it may still appear.
	Put(ctx context.Context, key string, body io.ReadSeeker) error
	// Get opens an object. A missing one is CodeNotFound.
	Get(ctx context.Context, key string) (io.ReadCloser, error)
	// List yields the objects whose keys start with prefix, in byte order. An error ends it.
	List(ctx context.Context, prefix string) iter.Seq2[Object, error]
	// Delete removes objects. A missing one is no error; any that stays is, though the
	// others are still removed.
	Delete(ctx context.Context, keys []string) error
}

// Open returns the store at a directory or at s3://BUCKET/PREFIX, and checks that it can be used.
func Open(ctx context.Context, location string) (Store, error) {
	m, err := open(ctx, location)
	if err == nil {
		err = m.probe(ctx, checkTimeout)
	}
	if err != nil {
		return nil, err
	}
	return m, nil
}

// OpenEvenIfDown is Open for a server that has work to do without the store. It fails
// only if the location, the bucket or the credentials are wrong. Health tells the rest.
func OpenEvenIfDown(ctx context.Context, location string) (Store, error) {
	m, err := open(ctx, location)
	if err != nil {
		return nil, err
	}
	if err := m.probe(ctx, startTimeout); err != nil && !schemas.Retryable(err) {
		return nil, err
	} else if err != nil {
		slog.Warn("the object store is down, and will be tried again", "error", err)
	}
	return m, nil
}

func open(ctx context.Context, location string) (*monitor, error) {
	b, err := openBackend(ctx, location)
	if err != nil {
		return nil, err
	}
	return newMonitor(b), nil
}

// backend is a kind of Store.
type backend interface {
	Store
	// check fails with CodeInvalid if the settings are wrong.
	check(ctx context.Context) error
}

func openBackend(ctx context.Context, location string) (backend, error) {
	if rest, ok := strings.CutPrefix(location, "s3://"); ok {
		bucket, prefix, _ := strings.Cut(rest, "/")
		return openS3(ctx, bucket, strings.Trim(prefix, "/"))
	}
	if location == "" || strings.Contains(location, "://") {
		return nil, schemas.Errorf(schemas.CodeInvalid, "%q is not a store: give a directory, or s3://BUCKET/PREFIX", location)
	}
	return openDirectory(location)
}

// maxKey leaves room for a prefix within S3's limit of 1,024 bytes.
const maxKey = 768

func checkKey(key string) error {
	if key == "." || len(key) > maxKey || !fs.ValidPath(key) || strings.ContainsFunc(key, unicode.IsControl) ||
		strings.Contains("/"+key, "/"+durable.DraftPrefix) {
		return schemas.Errorf(schemas.CodeInvalid, "%q is not an object key: use a relative path with no empty, '.' or '..' part", key)
	}
	return nil
}

func checkKeys(keys []string) error {
	for _, key := range keys {
		if err := checkKey(key); err != nil {
			return err
		}
	}
	return nil
}

func notFound(key string) error {
	return schemas.Errorf(schemas.CodeNotFound, "the store has no object %s", key)
}
