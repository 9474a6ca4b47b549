package layer

import (
	"fmt"
	"strconv"
	"strings"

	"github.com/pgvarve/varve/schemas"
)

// KeyRange holds the keys from Start up to, but not including, End.
type KeyRange struct{ Start, End schemas.Key }

// AllKeys is the whole key space, which an L0 layer covers.
func AllKeys() KeyRange { return KeyRange{End: schemas.MaxKey()} }

func (r KeyRange) String() string { return r.Start.String() + "-" + r.End.String() }

// MarshalText implements encoding.TextMarshaler.
func (r KeyRange) MarshalText() ([]byte, error) { return []byte(r.String()), nil }

// UnmarshalText implements encoding.TextUnmarshaler.
func (r *KeyRange) UnmarshalText(text []byte) error {
	first, second, _ := strings.Cut(string(text), "-")
	start, errStart := schemas.ParseKey(first)
	end, errEnd := schemas.ParseKey(second)
	if errStart != nil || errEnd != nil || start.Compare(end) >= 0 {
		return schemas.Errorf(schemas.CodeBroken, "%q is not a range of keys", text)
	}
	*r = KeyRange{start, end}
	return nil
}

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
	Extents []KeyRange `json:"extents"`
}
