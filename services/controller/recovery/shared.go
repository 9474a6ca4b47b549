package recovery

import (
	"context"
	"maps"
	"slices"

	"github.com/pgvarve/varve/schemas"
	pageserver "github.com/pgvarve/varve/services/pageserver/client"
)

// count returns the highest that any partition states. Only a registered child writes to the store,
// and only then does its parent state the doubled count. So that split can no longer be cancelled.
func (s Survey) count() (count schemas.PartitionCount, err error) {
	for _, index := range slices.Sorted(maps.Keys(s.Folders)) {
		if whole := s.Folders[index].Whole; whole != nil {
			if whole.Count.Check() != nil {
				return 0, schemas.Errorf(schemas.CodeBroken, "txn %d of partition %d claims that there are %d partitions", whole.Txn, index, whole.Count)
			}
			count = max(count, whole.Count)
		}
	}
	return max(count, 1), nil
}

// dropLateChildren passes over each child whose first manifest landed after a recovery had left
// its pages with its parent. Going on from it would take the whole tenant back to that time.
func (s Survey) dropLateChildren() {
	for _, index := range slices.Sorted(maps.Keys(s.Folders)) {
		own, parent := s.Folders[index].Whole, s.Folders[index.Parent()].Whole
		if own != nil && parent != nil && own.Txn.Epoch() < parent.Txn.Epoch() && hasPagesOf(parent, index) {
			s.Folders[index] = Folder{}
		}
	}
}

// hasPagesOf reports whether a txn of a child's parent is from before their split.
func hasPagesOf(parent *pageserver.Sealed, child schemas.PartitionIndex) bool {
	return uint32(parent.Count) <= uint32(child-child.Parent())
}

// findInherited looks for what each child that has no manifest at all was registered with.
func (s Survey) findInherited(ctx context.Context, salvage pageserver.Salvage) error {
	count, err := s.count()
	for index := schemas.PartitionIndex(1); err == nil && uint32(index) < uint32(count); index++ {
		if own := s.Folders[index]; own.Whole == nil && len(own.Passed) == 0 {
			err = s.inherit(ctx, salvage, index)
		}
	}
	return err
}

// inherit takes the newest txn of a forebear that still has the child's pages. There is one
// for as long as it is the child's last commit, for the child holds it.
func (s Survey) inherit(ctx context.Context, salvage pageserver.Salvage, child schemas.PartitionIndex) error {
	for at := child; at > 0; at = at.Parent() {
		salvage.Partition.Index, salvage.AtMost = at.Parent(), schemas.PartitionCount(at-at.Parent())
		if newest := s.Folders[at.Parent()].Whole; newest != nil && hasPagesOf(newest, at) {
			s.Folders[child] = Folder{Whole: newest, Inherited: true}
			return nil
		}
		found, _, err := salvage.Newest(ctx)
		if found != nil {
			s.Folders[child] = Folder{Whole: found, Inherited: true}
		}
		if found != nil || err != nil {
			return err
		}
	}
	return nil
}

// owners returns the other partitions whose objects one needs for the plan's timelines.
func (p *Plan) owners(index schemas.PartitionIndex) ([]schemas.PartitionIndex, error) {
	owners := map[schemas.PartitionIndex]bool{}
	for _, l := range p.Timelines {
		for _, key := range p.Sources[index].Timelines[l.ID].Keys {
			switch owner, ok := pageserver.PartitionOf(key); {
			case ok && index.DescendsFrom(owner.Index):
				owners[owner.Index] = true
			case !ok || owner.Index != index:
				return nil, schemas.Errorf(schemas.CodeBroken, "partition %d needs %s, which no split can have given it", index, key)
			}
		}
	}
	return slices.Sorted(maps.Keys(owners)), nil
}
