package store

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"sync"

	"github.com/opencontainers/go-digest"
)

// FailedSubjects holds the subjects whose referrers could not be updated, and why. All others were.
type FailedSubjects map[digest.Digest]error

// Error gives the first failure, and counts the rest.
func (f FailedSubjects) Error() string {
	errs := f.Unwrap()
	switch len(errs) {
	case 0:
		return "no subject failed"
	case 1:
		return errs[0].Error()
	}
	return fmt.Sprintf("%v (%d subjects failed in all)", errs[0], len(errs))
}

// Unwrap returns the failures in the order of their subjects.
func (f FailedSubjects) Unwrap() (errs []error) {
	for _, subject := range slices.Sorted(maps.Keys(f)) {
		errs = append(errs, f[subject])
	}
	return errs
}

// Err returns f, or nil if it is empty.
func (f FailedSubjects) Err() error {
	if len(f) == 0 {
		return nil
	}
	return f
}

// Each calls do for all subjects at once. One that fails does not stop the others.
func (c Changes) Each(ctx context.Context, do func(context.Context, digest.Digest, *Change) error) FailedSubjects {
	var mu sync.Mutex
	var running sync.WaitGroup
	failed := FailedSubjects{}
	for subject, change := range c {
		running.Go(func() {
			if err := do(ctx, subject, change); err != nil {
				mu.Lock()
				defer mu.Unlock()
				failed[subject] = err
			}
		})
	}
	running.Wait()
	return failed
}

// Without returns the changes of the subjects that have not failed.
func (c Changes) Without(failed FailedSubjects) Changes {
	rest := maps.Clone(c)
	for subject := range failed {
		delete(rest, subject)
	}
	return rest
}
