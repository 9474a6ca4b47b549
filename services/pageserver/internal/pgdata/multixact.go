package pgdata

import "github.com/pgvarve/varve/services/postgres/wal"

const (
	multiZeroOffsets = 0x00
	multiZeroMembers = 0x10
	multiCreate      = 0x20
	multiTruncate    = 0x30

	firstMulti       = 1 // Neither a multixact nor its first member is ever numbered 0.
	loggedMemberSize = 8 // | XID 4 | lock mode 4 |
)

func (in *Ingest) multiXact(rec *wal.Record) error {
	switch rec.Op() {
	case multiZeroOffsets:
		return in.zeroSLRUPage(rec, multiOffsets)
	case multiZeroMembers:
		return in.zeroSLRUPage(rec, multiMembers)
	case multiCreate:
		return in.createMulti(rec)
	case multiTruncate:
		return in.truncateMultis(rec)
	}
	return errUnsupported
}

func (in *Ingest) createMulti(rec *wal.Record) error {
	f := fields{rest: rec.Main}
	multi, first, members := f.uint32(), f.uint32(), f.array(loggedMemberSize)
	if f.short {
		return errMalformed
	}
	c := in.cluster
	if c == nil {
		return nil
	}
	next := first
	for ; members.more(); next++ {
		c.setMember(next, members.uint32(), byte(members.uint32()))
	}
	c.slrus[multiMembers].flush()

	// The next multixact's offset marks this one's end, and its own record may never come.
	c.setOffset(multi, first)
	c.setOffset(max(multi+1, firstMulti), max(next, firstMulti))
	c.slrus[multiOffsets].flush()
	c.counters.useMultis(multi+1, next)
	return nil
}

func (c *cluster) setOffset(multi, member uint32) {
	c.slrus[multiOffsets].patchNumber(multi/multisPerPage, int(multi%multisPerPage*offsetSize), offsetSize, uint64(member))
}

func (c *cluster) setMember(member, xid uint32, mode byte) {
	c.counters.useXID(xid)
	page, place := member/membersPerPage, int(member%membersPerGroup)
	group := int(member%membersPerPage/membersPerGroup) * memberGroupSize
	c.slrus[multiMembers].patch(page, group+place, 0xFF, mode)
	c.slrus[multiMembers].patchNumber(page, group+membersPerGroup+place*xidSize, xidSize, uint64(xid))
}

func (in *Ingest) truncateMultis(rec *wal.Record) error {
	f := fields{rest: rec.Main}
	db, _, oldest, fromMember, toMember := f.oid(), f.uint32(), f.uint32(), f.uint32(), f.uint32()
	if f.short {
		return errMalformed
	}
	c := in.cluster
	if c == nil {
		return nil
	}
	c.counters.advanceOldestMulti(oldest, db)

	// Members can fill nearly all of their range, so only the record says which are old.
	// The differences wrap around as the numbers do.
	const perSegment = membersPerPage * pagesPerSegment
	from, to := fromMember/perSegment, toMember/perSegment
	c.slrus[multiMembers].dropSegments(func(segment uint32) bool { return segment-from < to-from })

	previous := oldest - 1 // PostgreSQL keeps its page, since the oldest may have none yet.
	if previous < firstMulti {
		previous--
	}
	c.slrus[multiOffsets].dropBefore(previous/multisPerPage, multisPerPage)
	return nil
}
