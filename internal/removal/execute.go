package removal

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/store"
)

// interruptGrace is how long an interrupted delete goes on to finish its step, and to unlist what is gone.
const interruptGrace = 10 * time.Second

// Execute carries the plan out and commits it. Attachments go first, then their listing, then
// their subject, so that after an interrupt the next run still finds the rest.
//
// What the store refuses to delete stays whole, and does not stop the rest. So does what
// another job comes to need meanwhile. Afterwards the plan tells what has really gone, also after a failure.
func (p *Plan) Execute(ctx context.Context, s Store) error {
	run := func() error {
		// What has begun runs to its end, or a manifest could be gone and still listed.
		lasting, cancel := context.WithCancel(context.WithoutCancel(ctx))
		defer cancel()
		defer context.AfterFunc(ctx, func() { time.AfterFunc(interruptGrace, cancel) })()
		e := newExecution(lasting, p, s)
		defer e.report()
		return e.run(ctx)
	}
	layout, canLock := s.(store.Lockable)
	if !canLock {
		return run()
	}
	hasRun := false
	err := layout.Alone(ctx, func(hasChanged bool) error {
		if hasChanged {
			if err := p.Recheck(ctx, s); err != nil {
				return err
			}
		}
		hasRun = true
		return run()
	})
	if !hasRun {
		p.nothingDone()
	}
	return err
}

// fate is what has become of a removal.
type fate int

const (
	pending fate = iota
	// deleted is by our own request, so that it may be put back.
	deleted
	// vanished is by another job or by the registry, before our request.
	vanished
	failed
	// leftAlone is what the registry collects by itself, or a tag that has moved.
	leftAlone
)

func (f fate) isGone() bool { return f == deleted || f == vanished }

type execution struct {
	*Plan
	store Store
	// registry is nil for a layout. watch is nil unless other jobs may tag what the plan takes.
	registry remote
	watch    *watch
	lasting  context.Context
	// planned holds the manifests among the removals.
	planned map[digest.Digest]Removal
	// takesImages says that not only attachments go. restsOnTags says that a tag which moves can make something stay.
	takesImages, restsOnTags bool

	mu    sync.Mutex
	fates map[string]fate // by the name of a removal
	tagFates
	listingEdits
	// spared holds why a manifest of the plan stays after all.
	spared map[digest.Digest]string
	// lastStep holds what was due in the step since the last look.
	lastStep []Removal
	proof    untagProof
	failures failures
	isDone   bool
}

func newExecution(lasting context.Context, p *Plan, s Store) *execution {
	e := &execution{
		Plan: p, store: s, lasting: lasting, fates: map[string]fate{}, spared: map[digest.Digest]string{},
		tagFates: newTagFates(), listingEdits: newListingEdits(),
	}
	e.planned = byDigest(p.Removals)
	e.takesImages, e.restsOnTags = slices.ContainsFunc(p.Removals, Removal.isImage), slices.ContainsFunc(p.Removals, Removal.dependsOnTags)
	maps.Copy(e.unlist, p.staleEntries)
	if e.registry = registryOf(s); e.registry != nil && p.tags != nil {
		e.watch = newWatch(s, p.tags, p.due)
	}
	return e
}

func (e *execution) run(ctx context.Context) error {
	if e.registry != nil && e.startsFromTags() && len(e.Removals) > 0 {
		if err := e.registry.CheckDeletes(ctx); err != nil {
			return err
		}
	}
	if e.registry == nil { // a layout commits all at once, and may have waited long for its lock
		if err := e.keepWanted(ctx, slices.Collect(maps.Keys(e.due))); err != nil {
			return err
		}
	}
	e.keepSubjectsOfHeldReferrers(ctx)
	e.keepWhatCannotBeUnlisted(ctx)
	var journals []*oci.Manifest
	stopped := e.removeTags(ctx)
	if stopped == nil {
		journals = e.writeJournals(ctx)
		stopped = e.removeAll(ctx)
	}
	// An interrupted delete of one manifest is just repeated, which is quicker than putting back thousands of referrers.
	if stopped != nil && (ctx.Err() == nil || e.startsFromTags()) {
		e.giveUp(ctx)
	}
	e.updateListings(stopped == nil)
	e.closeJournals(ctx, journals)
	if err := e.lookAtTheEnd(ctx); stopped == nil {
		stopped = err
	}
	if stopped == nil { // those of images that have turned out to stay, and those that have waited for a proof
		stopped = e.removeTags(ctx)
		e.keepUnprovenTags(ctx)
	}
	if stopped == nil {
		stopped = e.removeLeftTags(ctx)
	}
	err := e.failures.join(cmp.Or(ctx.Err(), stopped))
	if err == nil {
		e.store.Inventory().DropUnused(e.Blobs)
		err = e.store.Commit(ctx)
	}
	if err != nil && e.registry == nil {
		e.forgetUncommitted()
	}
	e.isDone = err == nil
	return err
}

// forgetUncommitted is for a layout, which takes all changes or none. A commit can also fail after it has taken them.
func (e *execution) forgetUncommitted() {
	clear(e.dropped)
	for _, r := range e.Removals {
		if r.OnlyTag || e.mayHave(r.Digest) {
			e.fates[r.name()] = pending
		}
	}
	maps.DeleteFunc(e.tagsGone, func(tag string, _ digest.Digest) bool {
		there, err := store.Exists(e.lasting, e.store, tag)
		return there || err != nil
	})
}

func (e *execution) mayHave(d digest.Digest) bool {
	there, err := e.store.HasManifest(e.lasting, d)
	return there || err != nil
}

// report makes the plan tell what has really gone.
func (e *execution) report() {
	e.HasRun = true
	gone := map[digest.Digest]bool{}
	for _, r := range e.Removals {
		if reason := e.spared[r.Digest]; reason != "" && !r.OnlyTag && !e.fates[r.name()].isGone() {
			e.Kept = append(e.Kept, Kept{r.Attachment, reason})
		}
		gone[r.Digest] = gone[r.Digest] || e.fates[r.name()].isGone() && !r.OnlyTag
	}
	e.Removals = slices.DeleteFunc(e.Removals, func(r Removal) bool { return !e.fates[r.name()].isGone() })
	if !e.isDone {
		e.Blobs = nil
	}
	e.Listings = slices.DeleteFunc(e.Listings, func(l store.Listing) bool { return !e.dropped[l.Subject] })
	for i, v := range e.Verdicts {
		switch {
		case !v.Goes:
		case e.tagsKept[v.Tag] != "":
			e.Verdicts[i].Goes, e.Verdicts[i].Reason = false, e.tagsKept[v.Tag]
		default:
			e.Verdicts[i].IsGone, e.Verdicts[i].Err = e.tagsGone[v.Tag] != "", e.tagErrs[v.Tag]
		}
	}
	if e.contents != nil {
		e.Bytes = e.contents.bytesOnlyOf(gone)
	}
}
