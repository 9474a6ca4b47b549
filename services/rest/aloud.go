package rest

import (
	"context"
	"log/slog"
	"time"

	"github.com/pgvarve/varve/schemas"
)

// reminderPause spaces out the log lines of one long wait.
const reminderPause = 10 * time.Second

// RetryAloud is Retry for a wait that an operator should know of. It logs the first
// failure under complaint, and the latest one from time to time.
func RetryAloud(ctx context.Context, complaint string, try func() error) error {
	var logged time.Time
	return Retry(ctx, func() error {
		err := try()
		if schemas.Retryable(err) && ctx.Err() == nil && time.Since(logged) > reminderPause {
			logged = time.Now()
			slog.WarnContext(ctx, complaint+", and will keep trying", "error", err)
		}
		return err
	})
}
