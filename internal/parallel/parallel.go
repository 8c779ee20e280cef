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

// Every calls do for every item, whatever becomes of the others.
func Every[T any](items []T, do func(T)) {
	_ = Each(context.Background(), items, func(_ context.Context, item T) error { // nothing can fail
		do(item)
		return nil
	})
}

// Outcome is the result for one item, or its failure.
type Outcome[R any] struct {
	Value R
	Err   error
}

// Try is Map where a failure concerns only its own item.
func Try[T, R any](items []T, do func(T) (R, error)) []Outcome[R] {
	outcomes := make([]Outcome[R], len(items))
	Every(Indexes(len(items)), func(i int) { outcomes[i].Value, outcomes[i].Err = do(items[i]) })
	return outcomes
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
