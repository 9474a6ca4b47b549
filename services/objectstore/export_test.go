package objectstore

import (
	"testing"
	"time"
)

// SetStartTimeout changes startTimeout until the test ends.
func SetStartTimeout(t *testing.T, timeout time.Duration) {
	before := startTimeout
	t.Cleanup(func() { startTimeout = before })
	startTimeout = timeout
}
