// Package parallel runs one function over many items at once.
package parallel

import (
	"context"
	"time"

	"golang.org/x/sync/errgroup"
)

// workers only limits memory and open files. The requests to a registry have their own, lower limit.
const workers = 128

// Each calls do for every item and stops at the first error.
func Each[T any](ctx context.Context, items []T, do func(context.Context, T) error) error {
	return Limited(ctx, workers, items, do)
}

// Limited is Each with at most limit calls running.
func Limited[T any](ctx context.Context, limit int, items []T, do func(context.Context, T) error) error {
	group, groupCtx := errgroup.WithContext(ctx)
	group.SetLimit(limit)
	for _, item := range items {
		if groupCtx.Err() != nil {
			break
		}
		group.Go(func() error { return do(groupCtx, item) })
	}
	if err := group.Wait(); err != nil {
		return err
	}
	return ctx.Err()
}

// Map is Each with results, in the order of the items.
func Map[T, R any](ctx context.Context, items []T, do func(context.Context, T) (R, error)) ([]R, error) {
	results := make([]R, len(items))
	err := Each(ctx, Indexes(len(items)), func(ctx context.Context, i int) (err error) {
		results[i], err = do(ctx, items[i])
		return err
	})
	return results, err
}

// Indexes returns 0 to n-1.
func Indexes(n int) []int {
	indexes := make([]int, n)
	for i := range indexes {
		indexes[i] = i
	}
	return indexes
}

// Sleep waits for d, or until ctx ends.
func Sleep(ctx context.Context, d time.Duration) error {
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-ctx.Done():
	case <-timer.C:
	}
	return ctx.Err()
}
