package rest

import (
	"context"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/pgvarve/varve/schemas"
)

const (
	firstPause   = 10 * time.Millisecond
	longestPause = 500 * time.Millisecond
)

// Retry calls try until it succeeds, fails for good, or ctx ends. In the last case
// the error wraps both the last failure and ctx's error.
func Retry(ctx context.Context, try func() error) error {
	for pause := firstPause; ; pause = min(2*pause, longestPause) {
		err := try()
		if !schemas.Retryable(err) {
			return err
		}
		select {
		case <-ctx.Done():
			return fmt.Errorf("%w (gave up: %w)", err, ctx.Err())
		case <-time.After(pause/2 + rand.N(pause/2)):
		}
	}
}
