package layer

import (
	"bytes"
	"context"
	"errors"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pageserver/internal/kv"
)

func pageKey(relation, block int) schemas.Key {
	return schemas.NewKey(schemas.KindPage, schemas.RelTag{Relation: schemas.OID(relation)}, schemas.BlockNumber(block))
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func writeFile(t testing.TB, m *Memory) ([]byte, Info) {
	var out bytes.Buffer
	w := NewWriter(&out)
	for _, key := range m.Keys() {
		for v := range m.Versions(key, 1<<40) {
			must(t, w.Add(key, v))
		}
	}
	info, err := w.Finish(Name{Keys: AllKeys(), Start: 1, End: 1 << 40})
	must(t, err)
	return out.Bytes(), info
}

// The file is large enough for a key's versions to span data blocks and index blocks.
func TestMemoryAndFileMatchANaiveMap(t *testing.T) {
	random, noise := rand.New(rand.NewPCG(1, 1)), make([]byte, 2*scratchChunkSize)
	_, _ = rand.NewChaCha8([32]byte{}).Read(noise)
	m, naive, lsn := NewMemory(), map[schemas.Key][]kv.Version{}, schemas.LSN(1)
	for i := range 30_000 {
		key, v := pageKey(random.IntN(200), random.IntN(40)), kv.Version{LSN: lsn, Kind: kv.Kind(min(random.IntN(6), 2)), Data: noise[i:][:random.IntN(500)]}
		if random.IntN(3) == 0 {
			key, v.Kind = pageKey(100, 20), kv.Delta
		}
		if i%1000 < 500 {
			v.Data = make([]byte, len(v.Data)) // Some blocks compress, and some do not.
		}
		if i%10_000 == 0 {
			v.Data = noise
		}
		m.Put(key, v)
		naive[key], lsn = append(naive[key], v), lsn+schemas.LSN(random.IntN(2))
	}
	raw, info := writeFile(t, m)
	file, err := Open(bytes.NewReader(raw), info, NewCache(16<<10))
	must(t, err)
	must(t, file.Verify())
	checkMergeCopies(t, file, raw)
	roomy, err := Open(bytes.NewReader(raw), info, NewCache(16<<20))
	must(t, err)

	for i := range 1200 {
		file := []*File{file, roomy, roomy}[i%3]
		first, count, at := pageKey(random.IntN(202), random.IntN(45)), 1+random.IntN(45), schemas.LSN(random.Uint64N(uint64(lsn)+2))
		if i%10 == 0 {
			first = pageKey(100, random.IntN(21))
		}
		fromMemory, fromFile := NewQuery(first, count, at), NewQuery(first, count, at)
		m.Collect(fromMemory)
		must(t, file.Collect(fromFile))
		for j := range count {
			want := visible(naive[fromFile.Key(j)], at)
			if !sameVersions(fromMemory.Take(j), want) || !sameVersions(fromFile.Take(j), want) {
				t.Fatalf("the versions of %s at %s are wrong", fromFile.Key(j), at)
			}
		}
		fromMemory.Release()
		fromFile.Release()
	}
	if roomy.cache.data.EstimatedSize() == 0 {
		t.Fatal("no data block was cached")
	}
}

// opened is a Source that is always at hand.
type opened struct{ *File }

func (o opened) Info() *Info { return &o.info }

func (o opened) Scan() (Read, func()) {
	return func(_ context.Context, use func(*File) error) error { return use(o.File) }, func() {}
}

func checkMergeCopies(t *testing.T, file *File, raw []byte) {
	var out bytes.Buffer
	w, m := NewWriter(&out), NewMerge([]Part{{Source: opened{file}}}, kv.Everything())
	defer m.Close()
	must(t, m.Each(t.Context(), func(schemas.Key) error { return m.CopyTo(t.Context(), w) }))
	_, err := w.Finish(file.info.Name)
	must(t, err)
	if beforeRoot := file.root[len(file.root)-1].offset; len(file.root) < 2 || out.Len() != len(raw) || !bytes.Equal(out.Bytes()[:beforeRoot], raw[:beforeRoot]) {
		t.Fatal("a merge of one file with several index blocks is not a copy of it")
	}
}

func visible(versions []kv.Version, at schemas.LSN) (chain []kv.Version) {
	for _, v := range versions {
		if v.LSN <= at && v.Kind != kv.Delta {
			chain = nil
		}
		if v.LSN <= at {
			chain = append(chain, v)
		}
	}
	return chain
}

func sameVersions(a, b []kv.Version) bool {
	return slices.EqualFunc(a, b, func(x, y kv.Version) bool { return x.LSN == y.LSN && x.Kind == y.Kind && bytes.Equal(x.Data, y.Data) })
}

func TestEveryDamagedByteIsCaught(t *testing.T) {
	m := NewMemory()
	m.Put(pageKey(1, 1), kv.Version{LSN: 5, Data: []byte("a page")})
	raw, info := writeFile(t, m)
	read := func(raw []byte) error {
		file, err := Open(bytes.NewReader(raw), info, NewCache(1<<20))
		if err != nil {
			return err
		}
		q := NewQuery(pageKey(1, 1), 1, 5)
		defer q.Release()
		return file.Collect(q)
	}
	must(t, read(raw))
	for i := range raw {
		changed := bytes.Clone(raw)
		changed[i] ^= 2
		if err := read(changed); schemas.CodeOf(err) != schemas.CodeBroken {
			t.Errorf("a change to byte %d gave: %v", i, err)
		} else if i == preambleSize-1 && !strings.Contains(err.Error(), "upgrade Varve") {
			t.Errorf("a newer format gave: %v", err)
		}
		if err := read(raw[:i]); !errors.Is(err, ErrDamaged) {
			t.Errorf("a file cut at byte %d gave: %v", i, err)
		}
	}
}

func TestBlocksAreCompressed(t *testing.T) {
	m := NewMemory()
	for block := range 100 {
		m.Put(pageKey(1, block), kv.Version{LSN: 5, Data: make([]byte, schemas.PageSize)})
	}
	if _, info := writeFile(t, m); info.Size > schemas.PageSize || info.Pages != 100 {
		t.Fatalf("%d empty pages take %d bytes", info.Pages, info.Size)
	}
}

// The layers are those of a history in which a key changes at every LSN.
func TestOverlappingLayersGiveEachVersionOnce(t *testing.T) {
	key := pageKey(1, 1)
	open := func(name Name) *File {
		var out bytes.Buffer
		w := NewWriter(&out)
		for lsn := name.Last(); lsn >= name.Start; lsn-- {
			must(t, w.Add(key, kv.Version{LSN: lsn, Kind: map[bool]kv.Kind{false: kv.Delta, true: kv.Image}[name.Image]}))
		}
		info, err := w.Finish(name)
		must(t, err)
		file, err := Open(bytes.NewReader(out.Bytes()), info, NewCache(1<<20))
		must(t, err)
		return file
	}
	q := NewQuery(key, 2, 380)
	defer q.Release()
	for _, name := range []Name{{AllKeys(), 300, 400, false}, {AllKeys(), 250, 350, false}, ImageName(AllKeys(), 270)} {
		must(t, open(name).Collect(q))
	}
	want := []kv.Version{{LSN: 270}}
	for lsn := schemas.LSN(271); lsn <= 380; lsn++ {
		want = append(want, kv.Version{LSN: lsn, Kind: kv.Delta})
	}
	if _, more := q.Needed(); more || !sameVersions(q.Take(0), want) || len(q.Take(1)) != 0 {
		t.Fatal("a version is lost or repeated, or a key that the image lacks is still looked for")
	}
}

func TestWriterRefusesVersionsOutOfOrder(t *testing.T) {
	w := NewWriter(&bytes.Buffer{})
	must(t, w.Add(pageKey(2, 0), kv.Version{LSN: 5}))
	if w.Add(pageKey(1, 0), kv.Version{LSN: 5}) == nil || w.Add(pageKey(2, 0), kv.Version{LSN: 6}) == nil {
		t.Fatal("an earlier key, or a newer version, was taken")
	}
}

func TestExtentsAreFewAndHoldEveryKey(t *testing.T) {
	random := rand.New(rand.NewPCG(2, 2))
	keys := []schemas.Key{pageKey(7, 1<<32-1), pageKey(1<<30, 0)}
	for range 5000 {
		keys = append(keys, pageKey(random.IntN(3000), random.IntN(2000)))
	}
	slices.SortFunc(keys, schemas.Key.Compare)
	var e extents
	for _, key := range slices.Compact(slices.Clone(keys)) {
		e.add(key)
	}
	ranges := e.finish()
	held := func(key schemas.Key) bool {
		return slices.ContainsFunc(ranges, func(r KeyRange) bool { return r.Start.Compare(key) <= 0 && key.Compare(r.End) < 0 })
	}
	if len(ranges) > maxExtents || held(pageKey(1<<20, 0)) || slices.ContainsFunc(keys, func(key schemas.Key) bool { return !held(key) }) {
		t.Fatalf("%d extents miss a key, or cover the widest gap", len(ranges))
	}
}

func TestNamesReadBack(t *testing.T) {
	const keys = "000000067F000032BE0000400000000020B6-000000067F000032BE0000400000000030B6"
	for text, valid := range map[string]bool{
		keys + "__00000000346BC568": true, keys + "__0000000057A50051-000000578C6B2900": true,
		keys + "__0000000000000002-0000000000000001": false, keys: false, "../x__0000000000000001": false,
	} {
		var name Name
		if err := name.UnmarshalText([]byte(text)); (err == nil) != valid || valid && name.String() != text {
			t.Errorf("%s reads as %s (error: %v)", text, name, err)
		}
	}
}

func BenchmarkPut(b *testing.B) {
	m, change := NewMemory(), make([]byte, 80)
	for i := 0; b.Loop(); i++ {
		if m.Size() > 32<<20 {
			m = NewMemory()
		}
		m.Put(pageKey(1, i%4096), kv.Version{LSN: schemas.LSN(i), Kind: kv.Delta, Data: change})
	}
}

func BenchmarkReadOnePageFromAFile(b *testing.B) {
	m := NewMemory()
	for i := range 4096 {
		m.Put(pageKey(1, i), kv.Version{LSN: 1, Data: make([]byte, schemas.PageSize)})
	}
	raw, info := writeFile(b, m)
	file, err := Open(bytes.NewReader(raw), info, NewCache(1<<20))
	must(b, err)
	for i := 0; b.Loop(); i++ {
		q := NewQuery(pageKey(1, i*61%4096), 1, 1)
		must(b, file.Collect(q))
		q.Release()
	}
}
