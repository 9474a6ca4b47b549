package partition

import (
	"context"
	"fmt"

	"golang.org/x/sync/errgroup"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pageserver/client"
)

// Unassign puts the Set in the state of one that has just resumed its partitions: they
// serve on, and the next Assign drops those that the controller has not named since.
func (s *Set) Unassign() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.assigned = false
	for _, p := range s.partitions {
		p.unheard = true
	}
}

// Flush commits all that the attached partitions have ingested, and returns the first failure.
func (s *Set) Flush(ctx context.Context) error {
	var commits errgroup.Group
	commits.SetLimit(loadsInFlight)
	for _, a := range s.everyAttachment() {
		commits.Go(func() error {
			if err := a.commitIfAhead(ctx); err != nil {
				return fmt.Errorf("partition %s: %w", a.partition.ref, err)
			}
			return nil
		})
	}
	return commits.Wait()
}

func (s *Set) everyAttachment() (all []*Attachment) {
	s.mu.RLock()
	defer s.mu.RUnlock()
	for _, p := range s.partitions {
		if a := p.attachment.Load(); a != nil {
			all = append(all, a)
		}
	}
	return all
}

// commitIfAhead spends no txn on a partition that has nothing new, or may commit nothing.
func (a *Attachment) commitIfAhead(ctx context.Context) error {
	status := client.Status{Timelines: map[schemas.TimelineID]client.TimelineStatus{}}
	a.describe(&status)
	for _, timeline := range status.Timelines {
		if !status.Rejected && timeline.LastRecord > timeline.RemoteConsistent {
			_, err := a.Commit(ctx)
			return err
		}
	}
	return nil
}
