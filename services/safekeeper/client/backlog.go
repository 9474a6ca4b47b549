package client

import "sync"

// Backlog adds up how far the followers that share it trail the safekeepers. Its zero value is ready for use.
type Backlog struct{ followers sync.Map }

// Bytes is the WAL that some member has reported as committed, and that is not yet delivered.
func (b *Backlog) Bytes() (total int64) {
	for f := range b.followers.Range {
		total += f.(*follower).behind()
	}
	return total
}

// count includes a follower until the function that it returns is called.
func (b *Backlog) count(f *follower) (leave func()) {
	if b == nil {
		return func() {}
	}
	b.followers.Store(f, nil)
	return func() { b.followers.Delete(f) }
}

func (f *follower) behind() int64 {
	f.mu.Lock()
	defer f.mu.Unlock()
	commit := f.next
	for _, m := range f.members {
		commit = max(commit, m.Commit)
	}
	return int64(commit - f.next)
}
