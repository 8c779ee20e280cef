package mirror

import (
	"context"
	"io"
	"sync"

	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/store"
)

// target is the target of a pair. It is opened when it is first needed.
type target struct {
	open    func() error
	opening sync.WaitGroup
	// store is nil for a layout that a dry run does not find.
	store store.Target
	// tags is nil unless all tags are known.
	tags map[string]bool
	// opened is set if the store has to be closed.
	opened io.Closer
}

func (p *pairRun) newTarget(ctx context.Context) *target {
	t := &target{store: p.Pair.To}
	t.open = sync.OnceValue(func() error {
		if t.store != nil {
			return nil
		}
		return p.dead.try(p.Target, func() error { return p.openTarget(ctx, t) })
	})
	return t
}

func (p *pairRun) openTarget(ctx context.Context, t *target) error {
	access := store.Create
	if p.DryRun {
		access = store.Read
	}
	to, err := p.run.To.Open(ctx, p.Target, access)
	if p.DryRun && fault.NotFound.Matches(err) {
		return nil
	}
	if err != nil {
		return err
	}
	t.store, t.opened = to, to
	tags, err := store.ForSubjects(to).Tags(ctx, "")
	switch {
	case fault.Unauthorized.Matches(err), fault.Unsupported.Matches(err):
		return p.ReachOf.answers(ctx, to) // some registries say so of a repository that is not there yet
	case p.Target.Layout != "":
		return err // asking is free, and an entry may have more names than its tag
	}
	t.tags = make(map[string]bool, len(tags))
	for _, tag := range tags {
		t.tags[tag] = true
	}
	return fault.NotFound.Ignore(err)
}

func (t *target) close() {
	t.opening.Wait()
	if t.opened != nil {
		_ = t.opened.Close()
	}
}
