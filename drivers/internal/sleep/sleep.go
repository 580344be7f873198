// Package sleep is [time.Sleep] for code that has a context.
package sleep

import (
	"context"
	"time"
)

// For returns after span, or when ctx ends.
func For(ctx context.Context, span time.Duration) {
	select {
	case <-time.After(span):
	case <-ctx.Done():
	}
}
