package objectstore_test

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/durable"
	"github.com/pgvarve/varve/services/objectstore"
	"github.com/pgvarve/varve/services/objectstore/s3test"
)

func TestDirectoryConforms(t *testing.T) {
	root := filepath.Join(t.TempDir(), "a störe")
	conform(t, func(name string) string { return filepath.Join(root, name) })
}

func TestS3Conforms(t *testing.T) {
	s3test.Start(t)
	conform(t, func(name string) string { return "s3://" + s3test.Bucket + "/under/" + name })
}

func conform(t *testing.T, location func(name string) string) {
	for name, check := range map[string]func(*testing.T, objectstore.Store){
		"ObjectsReadBack":        objectsReadBack,
		"MissingIsNotFound":      missingIsNotFound,
		"FailedPutLeavesNothing": failedPutLeavesNothing,
		"ListIsByPrefixInOrder":  listIsByPrefixInOrder,
		"ManyKeys":               moreThanAThousandKeys,
		"PartlyFailedDelete":     partlyFailedDelete,
		"KeysStayText":           keysStayText,
	} {
		t.Run(name, func(t *testing.T) {
			store, err := objectstore.Open(t.Context(), location(name))
			must(t, err)
			check(t, store)
		})
	}
}

func objectsReadBack(t *testing.T, store objectstore.Store) {
	large := make([]byte, 9<<20)
	rand.NewChaCha8([32]byte{}).Read(large)
	for key, data := range map[string][]byte{"empty": {}, "a/b/small": []byte("x"), "large": large} {
		body := bytes.NewReader(data)
		body.Seek(1, io.SeekStart) // As a failed attempt leaves it.
		must(t, store.Put(t.Context(), key, body))
		if got := read(t, store, key); !bytes.Equal(got, data) {
			t.Errorf("%s: got %d bytes, want %d", key, len(got), len(data))
		}
	}
}

func missingIsNotFound(t *testing.T, store objectstore.Store) {
	put(t, store, "folder/object", "gone")
	must(t, store.Delete(t.Context(), []string{"gone", "never"}))
	must(t, store.Delete(t.Context(), nil))
	for _, key := range []string{"gone", "never", "folder", "folder/object/below"} {
		if _, err := store.Get(t.Context(), key); schemas.CodeOf(err) != schemas.CodeNotFound {
			t.Errorf("%s: got %v", key, err)
		}
	}
}

type failsHalfway struct{ *strings.Reader }

func (f failsHalfway) Read(p []byte) (int, error) {
	if f.Len() < int(f.Size())/2 {
		return 0, errors.New("the disk is gone")
	}
	return f.Reader.Read(p[:min(len(p), 100)])
}

func failedPutLeavesNothing(t *testing.T, store objectstore.Store) {
	body := struct{ io.ReadSeeker }{failsHalfway{strings.NewReader(strings.Repeat("x", 1000))}}
	if err := store.Put(t.Context(), "torn", body); err == nil {
		t.Fatal("the put succeeded")
	}
	if keys := list(t, store, ""); len(keys) != 0 {
		t.Fatalf("it left %v", keys)
	}
}

func listIsByPrefixInOrder(t *testing.T, store objectstore.Store) {
	put(t, store, "t/2/x", "t/10/x", "t/1/y/z", "t/1/x", "t/1.json", "u")
	for prefix, want := range map[string][]string{
		"":     {"t/1.json", "t/1/x", "t/1/y/z", "t/10/x", "t/2/x", "u"},
		"t/1":  {"t/1.json", "t/1/x", "t/1/y/z", "t/10/x"},
		"t/1/": {"t/1/x", "t/1/y/z"},
		"v/":   nil,
	} {
		if got := list(t, store, prefix); !slices.Equal(got, want) {
			t.Errorf("%q: got %v, want %v", prefix, got, want)
		}
	}
}

func moreThanAThousandKeys(t *testing.T, store objectstore.Store) {
	var (
		keys []string
		puts errgroup.Group
	)
	puts.SetLimit(8)
	for i := range 1100 {
		key := fmt.Sprintf("many/%04d", i)
		keys = append(keys, key)
		puts.Go(func() error { return store.Put(t.Context(), key, strings.NewReader(key)) })
	}
	must(t, puts.Wait())
	if got := list(t, store, "many/"); !slices.Equal(got, keys) {
		t.Fatalf("listed %d of %d", len(got), len(keys))
	}
	must(t, store.Delete(t.Context(), keys[1:]))
	if got := list(t, store, "many/"); !slices.Equal(got, keys[:1]) {
		t.Fatalf("%d are left, want 1", len(got))
	}
}

// Both kinds of store keep files here, and so cannot even look for a name this long.
func partlyFailedDelete(t *testing.T, store objectstore.Store) {
	stuck := strings.Repeat("x", 300)
	put(t, store, "first", "last")
	keys := []string{"first", stuck}
	for i := range 1000 { // So that the last key is in another batch.
		keys = append(keys, fmt.Sprint("absent-", i))
	}
	if err := store.Delete(t.Context(), append(keys, "last")); !schemas.Retryable(err) || !strings.Contains(err.Error(), stuck) {
		t.Errorf("got %v", err)
	}
	if left := list(t, store, ""); len(left) != 0 {
		t.Errorf("one key's failure kept %v", left)
	}
}

func TestDirectoryLeavesNoFolderAndLosesNoPutToThat(t *testing.T) {
	root := t.TempDir()
	store, err := objectstore.Open(t.Context(), root)
	must(t, err)
	draft := filepath.Join(root, "a/b", durable.DraftPrefix+"crashed")
	must(t, errors.Join(os.MkdirAll(filepath.Dir(draft), 0o700), os.WriteFile(draft, nil, 0o600), os.Chtimes(draft, time.Time{}, time.Unix(1, 0))))
	var writers errgroup.Group
	for writer := range 3 {
		writers.Go(func() (err error) {
			for i := 0; i < 10 && err == nil; i++ {
				key := fmt.Sprintf("a/b/%d-%d", writer, i)
				err = errors.Join(store.Put(t.Context(), key, strings.NewReader(key)), store.Delete(t.Context(), []string{key}))
			}
			return err
		})
	}
	must(t, writers.Wait())
	if left, err := os.ReadDir(root); err != nil || len(left) != 0 {
		t.Fatalf("it left %v (%v)", left, err)
	}
	must(t, os.Remove(root))
	if _, err := store.Get(t.Context(), "a"); schemas.CodeOf(err) != schemas.CodeUnavailable {
		t.Fatalf("a store that is gone gave %v", err)
	}
}

func keysStayText(t *testing.T, store objectstore.Store) {
	odd := "a b/é+%41?x=1&<y>#'$(z)"
	put(t, store, odd)
	if got := list(t, store, ""); !slices.Equal(got, []string{odd}) || string(read(t, store, odd)) != odd {
		t.Errorf("got %q", got)
	}
	for _, key := range []string{"", ".", "../out", "a/../b", "/abs", "a//b", "a/", "a\nb"} {
		_, getErr := store.Get(t.Context(), key)
		for _, err := range []error{getErr, store.Put(t.Context(), key, strings.NewReader("x")), store.Delete(t.Context(), []string{key})} {
			if schemas.CodeOf(err) != schemas.CodeInvalid {
				t.Errorf("%q: got %v", key, err)
			}
		}
	}
}

func TestOpenNamesWhatIsWrong(t *testing.T) {
	s3test.Start(t)
	refused := func(location, want string) {
		if _, err := objectstore.Open(t.Context(), location); schemas.CodeOf(err) != schemas.CodeInvalid || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", location, err, want)
		}
	}
	refused("gs://bucket", "s3://BUCKET/PREFIX")
	refused("s3://", "s3://BUCKET/PREFIX")
	refused("s3://missing", `no bucket "missing"`)
	t.Setenv("AWS_SECRET_ACCESS_KEY", "wrong")
	refused("s3://"+s3test.Bucket, "refuses the credentials")
}

func TestBatchDeleteThatFailsForSomeKeysIsAnError(t *testing.T) {
	s3test.Start(t) // For its static credentials.
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Method == http.MethodPost {
			io.WriteString(w, `<DeleteResult><Error><Key>b</Key><Code>InternalError</Code></Error></DeleteResult>`)
		}
	}))
	defer server.Close()
	t.Setenv("AWS_ENDPOINT_URL", server.URL)
	store, err := objectstore.Open(t.Context(), "s3://"+s3test.Bucket)
	must(t, err)
	if err := store.Delete(t.Context(), []string{"a", "b"}); err == nil || !strings.Contains(err.Error(), "/b: InternalError") {
		t.Fatalf("got %v", err)
	}
}

// put stores each key as its own content.
func put(t *testing.T, store objectstore.Store, keys ...string) {
	t.Helper()
	for _, key := range keys {
		must(t, store.Put(t.Context(), key, strings.NewReader(key)))
	}
}

func read(t *testing.T, store objectstore.Store, key string) []byte {
	t.Helper()
	body, err := store.Get(t.Context(), key)
	must(t, err)
	defer body.Close()
	data, err := io.ReadAll(body)
	must(t, err)
	return data
}

func list(t *testing.T, store objectstore.Store, prefix string) (keys []string) {
	t.Helper()
	for object, err := range store.List(t.Context(), prefix) {
		must(t, err)
		if object.Size != int64(len(object.Key)) {
			t.Errorf("%s has size %d", object.Key, object.Size)
		}
		keys = append(keys, object.Key)
	}
	return keys
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
