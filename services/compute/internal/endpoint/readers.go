package endpoint

import (
	"slices"
	"sync"

	"github.com/pgvarve/varve/schemas"
)

// fetchAttempts bounds how often one fetch is overtaken by garbage collection.
const fetchAttempts = 4

// readers knows the oldest LSN that an instance can still ask for, which is where its
// lease belongs. A fetch asks as of the last commit, so only those in flight hold it back.
type readers struct {
	committed func() schemas.LSN // It never falls.

	mu       sync.Mutex
	inFlight []schemas.LSN // Ascending.
}

// fetch calls read with the LSN of the last commit. While the pageserver is out of reach,
// the lease can run out and that LSN be collected. A later commit's then does as well.
func (r *readers) fetch(read func(schemas.LSN) error) error {
	for attempt := 1; ; attempt++ {
		lsn := r.begin()
		err := read(lsn)
		r.end(lsn)
		if schemas.CodeOf(err) != schemas.CodeInvalid || r.committed() == lsn || attempt == fetchAttempts {
			return err
		}
	}
}

// begin returns the LSN for a fetch, which must pass it to end.
func (r *readers) begin() schemas.LSN {
	r.mu.Lock()
	defer r.mu.Unlock()
	lsn := r.committed()
	r.inFlight = append(r.inFlight, lsn)
	return lsn
}

func (r *readers) end(lsn schemas.LSN) {
	r.mu.Lock()
	defer r.mu.Unlock()
	i := slices.Index(r.inFlight, lsn)
	r.inFlight = slices.Delete(r.inFlight, i, i+1)
}

func (r *readers) oldest() schemas.LSN {
	r.mu.Lock()
	defer r.mu.Unlock()
	if len(r.inFlight) > 0 {
		return r.inFlight[0]
	}
	return r.committed()
}
