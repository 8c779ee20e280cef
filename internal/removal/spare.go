package removal

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/graph"
	"github.com/affix-oci/affix/internal/notice"
	"github.com/affix-oci/affix/internal/removal/held"
	"github.com/affix-oci/affix/internal/store"
)

// This file changes a plan while it runs: for what cannot be deleted, and for what another job has come to need.

// isDue reports whether a removal is still to be carried out, or to stay carried out.
func (e *execution) isDue(r Removal) bool {
	if r.OnlyTag {
		return e.planner.stands(r)
	}
	return r.isMark || e.planner.going.Manifests[r.Digest]
}

// fail makes a manifest stay that could not be deleted.
func (e *execution) fail(ctx context.Context, r Removal, err error) {
	if r.unheld && errors.Is(err, store.ErrDeleteWhileListed) {
		// The plan could not see that index, which has no tag. The manifest's own tags still go.
		notice.Warnf(ctx, "%s stays, with its attachments: %v", r.Digest, err)
		e.planner.protect(r.Digest, "the registry says that an index lists it")
		return
	}
	e.fates[r.name()] = failed
	e.planner.protect(r.Digest, "it could not be deleted")
	// Its subject stays too, or no later run could find it.
	subject, planned := r, byDigest(e.Removals)
	for depth := 0; !subject.isImage() && planned[subject.with].Node != nil && depth < len(planned); depth++ {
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
		if subject := r.RefersTo(); subject != nil && e.unlist[subject.Digest] != nil {
			change := e.unlist[subject.Digest]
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
			}
		}
	}
}

func (e *execution) lookBefore(ctx context.Context, step []Removal) error {
	switch {
	case e.watch == nil:
		return nil
	case slices.ContainsFunc(step, Removal.dependsOnTags):
		return e.look(ctx, e.watch.likelyToMove())
	}
	return e.look(ctx, nil)
}

// lookAtTheEnd finds what has arrived during the last step, or has moved unseen.
func (e *execution) lookAtTheEnd(ctx context.Context) error {
	if e.watch == nil || !slices.Contains(slices.Collect(maps.Values(e.fates)), deleted) && len(e.due) == 0 {
		return nil
	}
	var again []string
	if ctx.Err() != nil {
		again = e.watch.likelyToMove()
	} else if e.takesImages() {
		again = e.watch.userTags()
	}
	return e.look(e.lasting, again)
}

func (e *execution) takesImages() bool { return slices.ContainsFunc(e.Removals, Removal.dependsOnTags) }

// dependsOnTags reports whether a tag that moves, as tags of images do, can make it stay.
func (r Removal) dependsOnTags() bool { return r.isImage() || r.orphanOf != "" }

// look finds the tags that are new, and those among again that have moved. It spares what they need, or puts that back.
func (e *execution) look(ctx context.Context, again []string) error {
	arrived, missed, err := e.watch.look(ctx, again)
	if err != nil {
		return fmt.Errorf("look whether another job has set a tag: %w", err)
	}
	missed = slices.DeleteFunc(missed, func(tag string) bool { return e.OthersRemove[tag] })
	if len(missed) > 0 && slices.Contains(slices.Collect(maps.Values(e.fates)), deleted) {
		notice.Warnf(ctx, "these tags have gone during the run: %s. Another job has removed them, or has moved them to an image just as that was deleted",
			strings.Join(missed[:min(maxNamed, len(missed))], ", "))
	}
	var holding []store.Tag
	for _, tag := range arrived {
		if e.tagsGone[tag.Name] == tag.Digest && e.fates[string(tag.Digest)].isGone() {
			there, err := e.store.HasManifest(ctx, tag.Digest)
			if err != nil {
				return err
			}
			if !there {
				e.leftTags[tag.Name] = tag.Digest
				continue
			}
		}
		holding = append(holding, tag)
	}
	return e.admit(ctx, holding)
}

// admit takes in tags that another job has set.
func (e *execution) admit(ctx context.Context, tags []store.Tag) error {
	if len(tags) == 0 {
		return nil
	}
	for _, tag := range tags {
		e.moved[tag.Name] = true
		delete(e.tagsGone, tag.Name)
		delete(e.leftTags, tag.Name)
	}
	more, err := held.Find(ctx, e.store, graph.Scope{Tags: tags, OnlyTags: true})
	if err != nil {
		more = held.New(tags) // what is known of them is still worth putting back
	}
	// An index that is gone again needs nothing.
	more.Gaps = slices.DeleteFunc(more.Gaps, func(gap held.Gap) bool { return fault.NotFound.Matches(gap.Err) })
	for d := range e.planner.named {
		if why := more.Why(d, held.Going{}); why != "" {
			e.planner.protect(d, why)
			e.failures.add("manifest "+string(d), fmt.Errorf("it stays, since another job has just begun to use it: %s", why))
		}
	}
	e.planner.holders.Add(more)
	e.reconsider(ctx)
	return cmp.Or(err, more.Doubt(e.planner.going))
}
