package partition

import (
	"testing"
	"time"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pageserver/internal/fake"
)

func TestOldAttachmentDoesNotDenyABranchThatWasMadeElsewhere(t *testing.T) {
	w := quietWorld(t)
	first := w.holder
	read := func() error {
		_, err := w.read(first, childID, toyStart, 0, 0, 1)
		return err
	}
	w.wantError(read(), schemas.CodeNotFound, "no timeline")
	w.moveTo(w.newNode(2))
	_, err := w.branch(childID, mainID, toyStart)
	w.must(err)
	w.ballot = w.controller.Move(1) // Readers can learn of this before the node does.
	w.wantError(read(), schemas.CodeUnavailable, "refresh")
	w.refuse(true)
	w.wantError(read(), schemas.CodeUnavailable, "cannot ask")
	w.refuse(false)
	w.must(first.SetLocation(t.Context(), w.location(schemas.Attached)))
	w.check(first, childID)
}

func TestHolderThatALateBeginTxnDeposedHealsItself(t *testing.T) {
	t.Parallel() // It mostly waits out the pause.
	w := quietWorld(t)
	old, began := w.attachment(), time.Now()
	_, err := w.controller.BeginTxn(t.Context(), schemas.BeginTxn{Partition: thePartition, Node: 1, Ballot: w.ballot, Session: "dead"})
	w.must(err)
	_, err = old.Commit(t.Context())
	w.wantError(err, schemas.CodeStale, "rejected")
	fake.Eventually(t, "it has loaded the partition again", func() bool {
		a, err := w.holder.ForWrites(thePartition, w.ballot)
		return err == nil && a != old
	})
	if waited := time.Since(began); waited < longestPause {
		t.Errorf("it deposed its rival after only %s", waited)
	}
	w.write(mainID, 100, 0, toyBlocks)
	w.commit()
	w.awaitAcknowledged()
}

func TestRivalsDeposeEachOtherEverMoreRarely(t *testing.T) {
	var pause time.Duration
	rounds := 0
	for spent := pause; spent < time.Hour; spent += pause {
		pause = rivalPause(pause, pause)
		rounds++
	}
	if rounds > 25 || pause != 5*time.Minute || rivalPause(pause, time.Hour) != longestPause {
		t.Fatalf("an hour has %d rounds, the last of %s; after a quiet hour the pause is %s", rounds, pause, rivalPause(pause, time.Hour))
	}
}
