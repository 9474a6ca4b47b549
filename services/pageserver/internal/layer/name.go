package layer

import (
	"fmt"
	"strconv"
	"strings"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pageserver/internal/kv"
)

// KeyRange is a range of keys.
type KeyRange = kv.KeyRange

// AllKeys is the whole key space, which an L0 layer covers.
func AllKeys() KeyRange { return KeyRange{End: schemas.MaxKey()} }

// Name is a layer's rectangle of keys and LSNs.
//
//	image   <start key>-<end key>__<LSN>
//	delta   <start key>-<end key>__<start LSN>-<end LSN>
type Name struct {
	Keys       KeyRange
	Start, End schemas.LSN // End is exclusive. An image has End = Start + 1.
	Image      bool
}

// ImageName names the images of keys at lsn.
func ImageName(keys KeyRange, lsn schemas.LSN) Name {
	return Name{Keys: keys, Start: lsn, End: lsn + 1, Image: true}
}

// IsL0 reports whether the layer holds the changes to all keys, as a flush writes them.
func (n Name) IsL0() bool { return !n.Image && n.Keys == AllKeys() }

// Last returns the highest LSN in the layer.
func (n Name) Last() schemas.LSN { return n.End - 1 }

func (n Name) String() string {
	if n.Image {
		return fmt.Sprintf("%s__%016X", n.Keys, uint64(n.Start))
	}
	return fmt.Sprintf("%s__%016X-%016X", n.Keys, uint64(n.Start), uint64(n.End))
}

// MarshalText implements encoding.TextMarshaler.
func (n Name) MarshalText() ([]byte, error) { return []byte(n.String()), nil }

// UnmarshalText implements encoding.TextUnmarshaler.
func (n *Name) UnmarshalText(text []byte) error {
	keys, lsns, _ := strings.Cut(string(text), "__")
	first, second, delta := strings.Cut(lsns, "-")
	start, err := strconv.ParseUint(first, 16, 64)
	end := start + 1
	if delta && err == nil {
		end, err = strconv.ParseUint(second, 16, 64)
	}
	if err != nil || end <= start || n.Keys.UnmarshalText([]byte(keys)) != nil {
		return schemas.Errorf(schemas.CodeBroken, "%q is not a layer's name", text)
	}
	n.Start, n.End, n.Image = schemas.LSN(start), schemas.LSN(end), !delta
	return nil
}

// Info describes a layer file well enough to recognise it, and to know without
// opening it which reads need it.
type Info struct {
	Name Name `json:"name"`
	// ID is random, so that two files of one name are never taken for each other.
	ID   uint64 `json:"id,string"`
	Size int64  `json:"size"`
	// Checksum is that of the root block, and so covers every block.
	Checksum uint32 `json:"crc32c"`
	// Extents ascend, and hold every key that the file has a version of.
	Extents kv.Keyspace `json:"extents"`
	// Pages counts its keys that are pages of relations.
	Pages int64 `json:"pages,omitempty"`
	// Count is how many partitions its keys were chosen for. Zero, from older releases, is 1.
	Count schemas.PartitionCount `json:"partition_count,omitempty"`
}

// Footprint returns the keys that the layer has something to say about. An image also
// says of the keys that it lacks that they do not exist.
func (i *Info) Footprint() kv.Keyspace {
	if i.Name.Image {
		return kv.Keyspace{i.Name.Keys}
	}
	return i.Extents
}
