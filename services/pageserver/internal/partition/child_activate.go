package partition

import (
	"slices"

	"github.com/pgvarve/varve/schemas"
)

// narrow gives up the pages of a child that has been registered. The caller holds Set.mu.
func (p *partition) narrow(count schemas.PartitionCount) {
	p.tenure.count.Store(uint32(count))
	if a := p.attachment.Load(); a != nil {
		a.narrow(count)
	}
}

// narrow has a higher count committed at once, so that the store shows the split.
func (a *Attachment) narrow(count schemas.PartitionCount) {
	if count > a.Share().Count {
		a.Serve(count)
		a.wake()
	}
}

// activate lets a child serve what it has learnt as soon as it is known to be registered, with
// no wait for the controller. In any other mode that is of no use.
func (p *partition) activate(t *tenure) {
	switch a := p.learnt.Load(); {
	case a == nil:
	case t.location.Mode == schemas.Attached:
		p.attachment.Store(a)
	default:
		p.unload()
		p.shelf.DropUnsent()
	}
}

// adopt gives the txn that next has opened to what the child has learnt, if that is the same
// commit with the WAL since. It returns nil otherwise.
func (p *partition) adopt(next *Attachment) *Attachment {
	a := p.learnt.Load()
	stopped := func(l *line) bool { return l.Err() != nil }
	if a == nil || a.location != next.location || a.committed.Ref != next.committed.Ref || slices.ContainsFunc(a.lines(), stopped) {
		return nil
	}
	a.txn, a.tenantName, a.tenant = next.txn, next.tenantName, next.tenant
	a.compactor.life, a.compactor.end = next.compactor.life, next.compactor.end
	p.bookmarks.mu.Lock()
	a.session = next.session
	p.bookmarks.mu.Unlock()
	a.mu.Lock()
	a.floors, a.unadopted = next.floors, false
	a.mu.Unlock()
	for id, route := range next.routes {
		a.reroute(id, route)
	}
	p.learnt.Store(nil)
	return a
}

// inherit gives a child that has no commit of its own yet the files and the leases that its
// parent has on this node.
func (a *Attachment) inherit() {
	p, from := a.partition, a.committed.Manifest.Partition
	if a.committed.Ref.Txn == 0 || from == p.ref {
		return
	}
	defer a.wake() // A recovery from the store should find a manifest in its folder.
	p.set.mu.RLock()
	parent := p.set.partitions[from]
	p.set.mu.RUnlock()
	if parent == nil {
		return
	}
	p.shelf.Share(parent.shelf, a.committed.Layers())
	if leased := parent.attachment.Load(); leased != nil {
		for _, l := range a.lines() {
			if t, err := leased.Timeline(l.ID); err == nil {
				l.InheritLeases(t, maxLeaseTTL)
			}
		}
	}
}
