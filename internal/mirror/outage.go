package mirror

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"syscall"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/reference"
	"github.com/affix-oci/affix/internal/store"
)

// maxInARow is how many tags may fail in a row for what is hardly their fault, such as a full disk or a rate limit.
const maxInARow = 16

// absent names no manifest, so a registry that works answers "not found".
var absent = digest.FromString("affix asks whether the registry answers")

// ReachFunc says how far a failure goes. For nil, that is store.OnlyThis.
type ReachFunc func(error) store.Reach

// outage tells the failures that every other tag would meet too from those of one
// tag. A count of all failures cannot: a run of blocked images would keep the tags
// behind it from ever being copied.
type outage struct {
	reachOf ReachFunc
	from    store.Source // nil unless its tags have been listed
	to      store.Target // nil while there is no layout
	// lastTag keeps short the list of tags that the source is asked for.
	lastTag string

	mu     sync.Mutex
	cause  error
	inARow int
}

// Behind implements transfer.Outage.
func (o *outage) Behind(ctx context.Context, failure error) error {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.cause == nil {
		if cause := o.diagnose(ctx, failure); cause != nil && ctx.Err() == nil {
			o.cause = givenUp{cause}
		}
	}
	return o.cause
}

// givenUp is the error of the roots that an outage has left undone.
type givenUp struct{ error }

func (g givenUp) Unwrap() error { return g.error }

// Wrote implements transfer.Outage.
func (o *outage) Wrote() {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.inARow = 0
}

func (o *outage) diagnose(ctx context.Context, failure error) error {
	switch reach := o.reachOf(failure); {
	case reach == store.AllUploads:
		return fmt.Errorf("the target takes no upload: %w", failure)
	case reach == store.LikelyAll, errors.Is(failure, syscall.ENOSPC):
		o.inARow++
		if o.inARow >= maxInARow {
			return fmt.Errorf("one tag after another fails: %w", failure)
		}
		return nil
	case reach == store.OnlyThis:
		return nil
	}
	if err := o.reachOf.answers(ctx, o.to); err != nil {
		return fmt.Errorf("the target fails: %w", err)
	}
	if o.from == nil {
		return nil
	}
	if _, err := o.from.Tags(ctx, o.lastTag); o.reachOf(err) != store.OnlyThis {
		return fmt.Errorf("the source fails: %w", err)
	}
	return nil
}

// answers puts the question that the copy of any new tag starts with.
func (reachOf ReachFunc) answers(ctx context.Context, to store.Target) error {
	if to == nil {
		return nil
	}
	if _, err := to.HasManifest(ctx, absent); reachOf(err) != store.OnlyThis {
		return err
	}
	return nil
}

// unreachable remembers the registries to which no connection could be made, so
// that not each of their repositories waits for that anew.
type unreachable struct {
	reachOf ReachFunc
	causes  sync.Map
}

// try calls do unless the registry of ref is known to be out of reach.
func (u *unreachable) try(ref reference.Reference, do func() error) error {
	if cause, known := u.causes.Load(ref.Registry); known {
		return cause.(error)
	}
	err := do()
	if ref.Layout == "" && u.reachOf(err) == store.Unreachable {
		cause, _ := u.causes.LoadOrStore(ref.Registry, &unreachableError{ref.Registry, err})
		return cause.(error)
	}
	return err
}

type unreachableError struct {
	registry string
	cause    error
}

func (e *unreachableError) Error() string {
	return fmt.Sprintf("%s cannot be reached: %v", e.registry, e.cause)
}
func (e *unreachableError) Unwrap() error { return e.cause }
