package compute

import (
	"context"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/compute/internal/datadir"
)

// TryFUSE returns the mode that this user's endpoints would get here, or why they could not mount.
func TryFUSE(ctx context.Context) (schemas.DataDirMode, error) { return datadir.TryFUSE(ctx) }
