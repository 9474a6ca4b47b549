package activities

import (
	"context"
	"fmt"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/pgvarve/varve/schemas"
)

func TestHeartbeatsDoNotHideAStuckStep(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		beats := 0
		err := watch(t.Context(), func(string, *schemas.Progress) { beats++ }, func(ctx context.Context) error {
			for range 10 * stallLimit / pollInterval {
				showProgress(ctx, 5, 9, "layers")
				if err := sleep(ctx, pollInterval); err != nil {
					return err
				}
			}
			return nil
		})
		if !schemas.Retryable(err) || !strings.Contains(err.Error(), "5 of 9 layers") {
			t.Errorf("got %v, want a retryable error with the last progress", err)
		}
		if most := int(stallLimit / HeartbeatInterval); beats == 0 || beats > most {
			t.Errorf("%d heartbeats, want 1 to %d", beats, most)
		}
	})
}

func TestSlowStepThatProgressesGoesOn(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var last string
		err := watch(t.Context(), func(note string, _ *schemas.Progress) { last = note }, func(ctx context.Context) error {
			for layer := range 10 {
				progress(ctx, fmt.Sprint("layer ", layer))
				if err := sleep(ctx, stallLimit-2*time.Second); err != nil {
					return err
				}
			}
			return nil
		})
		if err != nil || last != "layer 9" {
			t.Errorf("got %v after the heartbeat %q", err, last)
		}
	})
}
