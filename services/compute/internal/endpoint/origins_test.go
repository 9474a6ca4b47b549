package endpoint

import (
	"archive/tar"
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"testing"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/postgres/conf"
)

// An imported subscriber has an origin for each subscription, and none of its source's limits on them.
func TestServerStartsWithMoreOriginsThanItsDefaultAllows(t *testing.T) {
	const origins, magic = 30, 0x1257DADE
	le := binary.LittleEndian
	file := le.AppendUint32(nil, magic)
	for id := range uint64(origins) {
		file = le.AppendUint64(le.AppendUint64(file, id+1), 0x1000)
	}
	file = le.AppendUint32(file, crc32.Checksum(file, crc32.MakeTable(crc32.Castagnoli)))

	r := newRig(t)
	subscriber := r.templateWith(conf.OriginsPath, file)
	r.env.OpenPages = func(schemas.TenantID) Pages { return subscriber }
	if got := r.connect(r.start()).text("select count(*) from pg_replication_origin_status"); got != fmt.Sprint(origins) {
		t.Errorf("the server has %s origins", got)
	}
}

// templateWith returns the template, with other content in one of its snapshot's files.
func (r *rig) templateWith(name string, content []byte) *cluster {
	var snapshot bytes.Buffer
	in, out := tar.NewReader(bytes.NewReader(template.snapshot)), tar.NewWriter(&snapshot)
	for header, err := in.Next(); !errors.Is(err, io.EOF); header, err = in.Next() {
		if r.must(err); header.Name == name {
			r.must(addFile(out, name, content))
			continue
		}
		r.must(out.WriteHeader(header))
		_, err = io.Copy(out, in)
		r.must(err)
	}
	r.must(out.Close())
	changed := *template
	changed.snapshot = snapshot.Bytes()
	return &changed
}
