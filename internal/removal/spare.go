package removal

import (
	"context"
	"errors"
	"maps"
	"slices"
	"strings"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/notice"
	"github.com/affix-oci/affix/internal/store"
)

// This file changes a plan while it runs: for what cannot be deleted, and for what another job has come to need.

// isDue reports whether a removal is still to be carried out, or to stay carried out.
func (e *execution) isDue(r Removal) bool {
	if r.OnlyTag || r.isMark {
		return e.planner.stands(r)
	}
	return e.planner.going.Manifests[r.Digest]
}

// fail makes a manifest stay that could not be deleted.
func (e *execution) fail(ctx context.Context, r Removal, err error) {
	if !r.isNamed && errors.Is(err, store.ErrNewlyTagged) {
		e.planner.protect(r.Digest, err.Error())
		return
	}
	if (r.unheld || e.startsFromTags()) && errors.Is(err, store.ErrDeleteWhileListed) {
		// The plan could not see that index, which has no tag. It may be a listing that another tool has superseded.
		// The manifest's own tags still go, and so does its subject.
		notice.Warnf(ctx, "%s stays, with its attachments: %v", r.Digest, err)
		e.planner.protect(r.Digest, "the registry says that an index lists it")
		return
	}
	e.fates[r.name()] = failed
	e.planner.protect(r.Digest, "it could not be deleted")
	if errors.Is(err, store.ErrMayBeDeleted) && r.Manifest != nil { // it is going to be reported as staying
		_, err := store.PutBack(ctx, e.store, []store.Backup{{Manifest: r.Manifest, Tags: r.Tags}}, !e.keepListings)
		e.failures.addLoss(err)
	}
	// Its subject stays too, or no later run could find it.
	subject, planned := r, e.planned
	for depth := 0; !subject.isImage() && planned[subject.with].Node != nil && depth < len(planned); depth++ {
		if e.fates[string(subject.with)].isGone() {
			break
		}
		subject = planned[subject.with]
		e.fates[subject.name()] = failed
		e.planner.protect(subject.Digest, "something that is attached to it could not be deleted")
	}
	name := "manifest " + store.Backup{Manifest: r.toDelete(), Tags: r.Tags}.String()
	if subject.Digest != r.Digest && len(subject.Tags) > 0 {
		name += ", attached to " + strings.Join(subject.Tags, ", ")
	}
	e.failures.add(name, err)
	for _, tag := range subject.Tags {
		e.tagErrs[tag] = err
	}
}

// giveUp makes all stay that is still there, so that what is attached to it comes back.
func (e *execution) giveUp(ctx context.Context) {
	for _, r := range e.Removals {
		if !r.OnlyTag && e.fates[r.name()] == pending && e.isDue(r) {
			e.fates[r.name()] = failed
			e.planner.protect(r.Digest, "the run stopped before it")
		}
	}
	e.reconsider(ctx)
}

// reconsider applies the rule for what must stay once more, and puts back what our requests should not have taken.
func (e *execution) reconsider(ctx context.Context) {
	maps.Copy(e.spared, e.planner.spare())
	var backups []store.Backup
	for _, r := range e.Removals {
		if e.fates[r.name()] != deleted || e.isDue(r) || r.Manifest == nil {
			continue
		}
		tags := slices.DeleteFunc(slices.Clone(r.Tags), func(tag string) bool { return e.due[tag] != "" })
		backups, e.fates[r.name()] = append(backups, store.Backup{Manifest: r.Manifest, Tags: tags}), pending
		for _, tag := range tags {
			delete(e.tagsGone, tag)
			delete(e.leftTags, tag)
		}
		subject := r.RefersTo()
		if subject == nil {
			continue
		}
		delete(e.dropped, subject.Digest) // its listing comes back with it
		if change := e.unlist[subject.Digest]; change != nil {
			change.Remove = slices.DeleteFunc(change.Remove, func(d digest.Digest) bool { return d == r.Digest })
		}
	}
	if len(backups) == 0 {
		return
	}
	restored, err := store.PutBack(ctx, e.store, backups, !e.keepListings)
	if len(restored) > 0 {
		notice.Infof(ctx, "a manifest stays after all, so what had gone with it has been put back (%d in all)", len(restored))
	}
	if err != nil {
		e.failures.addLoss(err)
		for _, b := range backups {
			if !e.mayHave(b.Digest) {
				e.fates[string(b.Digest)] = vanished
				e.noteGone(b.Digest, b.Tags...)
			}
		}
	}
}
