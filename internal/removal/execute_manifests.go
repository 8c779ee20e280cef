package removal

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/notice"
	"github.com/affix-oci/affix/internal/parallel"
	"github.com/affix-oci/affix/internal/store"
)

// removeAll looks at the tags before each step. It fails only if it cannot go on.
func (e *execution) removeAll(ctx context.Context) error {
	size := max(1, len(e.Removals))
	if e.watch != nil {
		size = e.watch.stepSize()
	}
	marks := slices.DeleteFunc(slices.Clone(e.Removals), func(r Removal) bool { return !r.isMark })
	steps := e.inSafeOrder(ctx, inSteps(slices.DeleteFunc(slices.Clone(e.Removals), func(r Removal) bool { return r.isMark }), size))
	if err := e.lookAtTheStart(ctx, steps); err != nil {
		return err
	}
	for _, step := range steps {
		// Listings go before the look, since editing one takes a while.
		e.dropListings(ctx, e.dueIn(step))
		if !slices.ContainsFunc(step, e.isDue) {
			continue
		}
		if err := e.lookBefore(ctx, step); err != nil {
			return err
		}
		if err := e.removeStep(ctx, e.dueIn(step)); err != nil {
			return err
		}
	}
	// Without its mark, an attachment that has stayed would pass for an orphan.
	if len(marks) == 0 || slices.ContainsFunc(e.Removals, func(r Removal) bool { return !r.isMark && !e.fates[r.name()].isGone() }) {
		return nil
	}
	if err := e.lookForSubjects(ctx, marks); err != nil {
		return err
	}
	return e.removeStep(ctx, e.dueIn(marks))
}

func (e *execution) dueIn(step []Removal) []Removal {
	return slices.DeleteFunc(slices.Clone(step), func(r Removal) bool { return !e.isDue(r) })
}

func (e *execution) removeStep(ctx context.Context, step []Removal) error {
	var atRisk []store.Backup
	if e.registry != nil {
		var err error
		if atRisk, err = stillThere(ctx, e.store, e.planner.survivors(step)); err != nil {
			return err
		}
	}
	e.tryUntag(step)
	errs := make([]error, len(step))
	stopped := parallel.Limited(ctx, deletesAtOnce, parallel.Indexes(len(step)), func(_ context.Context, i int) error {
		errs[i] = e.removeOne(step[i])
		return nil
	})
	if slices.ContainsFunc(step, func(r Removal) bool { return e.fates[r.name()] != vanished }) {
		e.failures.addLoss(guard(ctx, e.store, atRisk, !e.keepListings, nil))
	}
	for i, r := range step {
		if errs[i] != nil {
			e.fail(ctx, r, errs[i])
		} else if r.isImage() || !e.takesImages { // attachments may go where no image does
			e.failures.inARow = 0
		}
	}
	e.lastStep = step
	if errors.Join(errs...) != nil {
		e.reconsider(ctx)
	}
	return cmp.Or(stopped, e.failures.outage())
}

// removeOne takes "not found" for done: another job may have been first.
func (e *execution) removeOne(r Removal) error {
	var err error
	switch {
	case r.OnlyTag && !e.mayUntag(e.lasting):
		err = fault.Unsupported.Errorf("%s", ReasonNoPush)
	case r.OnlyTag:
		err = e.store.Untag(e.lasting, r.Link.Tag, r.Digest)
	default:
		isKnown := func(tag string) bool { return slices.Contains(r.Tags, tag) || r.isNamed && e.watch == nil }
		err = e.store.DeleteManifest(e.lasting, r.toDelete(), store.Leave{Unlist: !e.keepListings, Untag: isKnown})
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	switch {
	case err == nil:
		e.fates[r.name()] = deleted
	case fault.NotFound.Matches(err):
		e.fates[r.name()] = vanished
	case errors.Is(err, store.ErrTagMoved):
		e.fates[r.name()] = leftAlone
		return nil
	case errors.Is(err, store.ErrLeftToRegistry) && len(r.Tags) == 0 && !r.isNamed:
		notice.Infof(e.lasting, "the registry does not delete manifests that have no tag, and is expected to collect them by itself")
		e.fates[r.name()], e.spared[r.Digest] = leftAlone, "the registry collects it by itself"
	case r.OnlyTag && fault.Unsupported.Matches(err):
		notice.Warnf(e.lasting, "the tag %s stays, since its manifest has other uses: %v", r.Link.Tag, err)
		e.fates[r.name()] = leftAlone
	default:
		return err
	}
	if e.fates[r.name()].isGone() {
		e.noteGone(r.Digest, r.Tags...)
	}
	if subject := r.RefersTo(); subject != nil && !r.OnlyTag && !e.keepListings {
		e.unlist.Remove(subject.Digest, r.Digest)
	}
	return nil
}

// noteGone lets the next look tell if these tags are still there, or are there again.
func (e *execution) noteGone(d digest.Digest, tags ...string) {
	for _, tag := range tags {
		if e.tagsKept[tag] == "" {
			e.tagsGone[tag] = d
			e.watch.forget(tag)
		}
	}
}
