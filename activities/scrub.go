package activities

import (
	"context"
	"fmt"
	"maps"
	"slices"

	"golang.org/x/sync/errgroup"

	pageserver "github.com/pgvarve/varve/services/pageserver/client"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/objectstore"
)

const (
	// A round ends with the layer that takes it past one of these.
	roundLayers = 1000
	roundBytes  = 4 << 30

	layersInFlight = 4
)

// ScrubRound is one bounded part of the scrub of a partition.
type ScrubRound struct {
	Partition schemas.PartitionRef `json:"partition"`
	// Earlier rounds have checked the layers up to this key. The first saw the commit
	// Through, and later txns' layers are left out, so that a scrub ends.
	After   string        `json:"after,omitempty"`
	Through schemas.TxnID `json:"through,omitempty"`
}

// Scrubbed is what a round found.
type Scrubbed struct {
	Report schemas.ScrubReport `json:"report"`
	Next   *ScrubRound         `json:"next,omitempty"`
}

// ScrubPartition checks some of the layers that a partition's newest commit names. The
// first round also accounts for every object in its folder.
func (s *Steps) ScrubPartition(ctx context.Context, round ScrubRound) (done Scrubbed, err error) {
	store, err := s.store()
	if err != nil {
		return done, err
	}
	v, err := s.readHead(ctx, store, round.Partition, 0)
	if err != nil {
		return done, unlessForgotten(err)
	}
	noteFaults(&done.Report, v.head.Faults)
	if round.After == "" {
		round.Through = v.Head.Txn
		if err := s.account(ctx, store, v, &done.Report); err != nil {
			return done, unlessForgotten(err)
		}
	}
	layers, more := round.choose(v.head.Layers)
	if more {
		done.Next = &ScrubRound{Partition: round.Partition, After: layers[len(layers)-1].Key, Through: round.Through}
	}
	faults, err := verify(ctx, store, layers, &done.Report.Tally)
	if err != nil || len(faults) == 0 {
		return done, err
	}
	// A layer that is still named after it was missed was not taken by a vacuum.
	if v, err = s.readHead(ctx, store, round.Partition, 0); err != nil {
		return done, unlessForgotten(err)
	}
	maps.DeleteFunc(faults, func(key string, _ error) bool { return !v.head.Named[key] })
	noteFaults(&done.Report, faults)
	noteFaults(&done.Report, v.head.Faults)
	return done, nil
}

func (r ScrubRound) choose(layers []pageserver.StoredLayer) (chosen []pageserver.StoredLayer, more bool) {
	var size int64
	for _, l := range layers {
		if l.Key <= r.After || pageserver.TxnOf(r.Partition, l.Key) > r.Through {
			continue
		}
		if len(chosen) == roundLayers || size >= roundBytes {
			return chosen, true
		}
		chosen, size = append(chosen, l), size+l.Size()
	}
	return chosen, false
}

// verify counts the layers that are whole, and returns why the others are not.
func verify(ctx context.Context, store objectstore.Store, layers []pageserver.StoredLayer, whole *schemas.Tally) (map[string]error, error) {
	outcomes := make([]error, len(layers))
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(layersInFlight)
	for i, l := range layers {
		group.Go(func() error {
			if outcomes[i] = l.Verify(ctx, store, &download{ctx: ctx, key: l.Key}); schemas.Retryable(outcomes[i]) {
				return outcomes[i]
			}
			return nil
		})
	}
	if err := group.Wait(); err != nil {
		return nil, err
	}
	faults := map[string]error{}
	for i, l := range layers {
		if outcomes[i] != nil {
			faults[l.Key] = outcomes[i]
		} else {
			whole.Add(schemas.Tally{Objects: 1, Bytes: l.Size()})
		}
	}
	return faults, nil
}

// download counts the bytes of an object as progress.
type download struct {
	ctx  context.Context
	key  string
	size int
}

func (d *download) Write(p []byte) (int, error) {
	d.size += len(p)
	progress(d.ctx, fmt.Sprintf("%d bytes of %s", d.size, d.key))
	return len(p), d.ctx.Err()
}

func noteFaults(report *schemas.ScrubReport, faults map[string]error) {
	for _, key := range slices.Sorted(maps.Keys(faults)) {
		if schemas.CodeOf(faults[key]) == schemas.CodeNotFound {
			report.Missing.Note(schemas.Finding{Key: key, Reason: "the newest commit needs it"})
		} else {
			report.Damaged.Note(schemas.Finding{Key: key, Reason: faults[key].Error()})
		}
	}
}
