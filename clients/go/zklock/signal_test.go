package zklock

import (
	"context"
	"testing"
	"time"
)

func TestNoReadingOfASignalLetsWorkGoOnPastItsPromise(t *testing.T) {
	type key struct{}
	for name, isOver := range map[string]func(context.Context, *Grant) bool{
		"Err":       func(ctx context.Context, _ *Grant) bool { return ctx.Err() != nil },
		"WithValue": func(ctx context.Context, _ *Grant) bool { return context.WithValue(ctx, key{}, 1).Err() != nil },
		"Stopping":  func(_ context.Context, grant *Grant) bool { return grant.Stopping().Err() != nil },
		"Done": func(ctx context.Context, _ *Grant) bool {
			select {
			case <-ctx.Done():
				return true
			default:
				return false
			}
		},
	} {
		grant := newGrant(context.Background(), []int64{1}, promise{})
		// This stands for a stream's reader that gets its turn late.
		time.AfterFunc(50*ms, func() { grant.end(grant.expiry()) })
		_ = grant.run(func(ctx context.Context, grant *Grant) error {
			if !isOver(ctx, grant) {
				t.Errorf("%s let the work go on", name)
			}
			return nil
		}, func(error) {})
	}
}
