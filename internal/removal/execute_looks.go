package removal

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/graph"
	"github.com/affix-oci/affix/internal/notice"
	"github.com/affix-oci/affix/internal/parallel"
	"github.com/affix-oci/affix/internal/removal/held"
	"github.com/affix-oci/affix/internal/store"
)

// lookAtTheStart looks at every tag, since planning may have taken long, unless the look before each step does so.
func (e *execution) lookAtTheStart(ctx context.Context, steps [][]Removal) error {
	if e.watch == nil || !e.restsOnTags {
		return nil
	}
	withImages := slices.DeleteFunc(slices.Clone(steps), func(step []Removal) bool { return !slices.ContainsFunc(step, Removal.dependsOnTags) })
	if e.watch.expect(len(withImages)); e.watch.coversAll() {
		return nil
	}
	return e.look(ctx, e.watch.userTags())
}

func (e *execution) lookBefore(ctx context.Context, step []Removal) error {
	if err := e.lookForSubjects(ctx, step); err != nil {
		return err
	}
	if e.watch == nil {
		return nil
	}
	var tags []string
	for _, r := range step {
		tags = append(tags, r.Tags...)
	}
	if err := e.keepWanted(ctx, tags); err != nil {
		return err
	}
	if slices.ContainsFunc(step, Removal.dependsOnTags) {
		return e.look(ctx, e.watch.likelyToMove())
	}
	return e.look(ctx, nil)
}

// keepWanted spares those of the tags that are due and that the caller wants after all.
func (e *execution) keepWanted(ctx context.Context, names []string) error {
	if e.IsWanted == nil {
		return nil
	}
	names = slices.DeleteFunc(slices.Clone(names), func(name string) bool { return e.due[name] == "" || e.tagsKept[name] != "" })
	isWanted, err := parallel.Map(ctx, names, e.IsWanted)
	if err != nil {
		return err
	}
	var wanted []store.Tag
	for i, name := range names {
		if isWanted[i] {
			wanted = append(wanted, e.tags[slices.IndexFunc(e.tags, func(tag store.Tag) bool { return tag.Name == name })])
		}
	}
	return e.admit(ctx, wanted)
}

// lookAtTheEnd finds what has arrived during the last step, or has moved unseen.
func (e *execution) lookAtTheEnd(ctx context.Context) error {
	err := e.lookForSubjects(e.lasting, e.Removals) // if that fails, the tags may still show what to put back
	if e.watch == nil || !slices.Contains(slices.Collect(maps.Values(e.fates)), deleted) && len(e.due) == 0 {
		return err
	}
	var again []string
	if ctx.Err() != nil {
		again = e.watch.likelyToMove()
	} else if e.restsOnTags {
		again = e.watch.userTags()
	}
	return cmp.Or(e.look(e.lasting, again), err)
}

// lookForSubjects asks again for the subjects whose orphans are among the removals. The registry itself
// is asked too, since a subject that comes back by its digest, as a platform does, shows in no tag.
func (e *execution) lookForSubjects(ctx context.Context, removals []Removal) error {
	var subjects []digest.Digest
	for _, r := range removals {
		if r.orphanOf != "" && !e.planner.found[r.orphanOf] {
			subjects = append(subjects, r.orphanOf)
		}
	}
	repos := e.subjectsRepos
	if e.registry != nil {
		repos = append(slices.Clone(repos), SubjectsRepo{Name: "this repository", Store: e.store})
	}
	found, err := findSubjects(ctx, repos, slices.Compact(slices.Sorted(slices.Values(subjects))))
	if len(found) > 0 {
		maps.Copy(e.planner.found, found)
		e.reconsider(ctx)
	}
	return err
}

// dependsOnTags reports whether a tag that moves, as tags of images do, can make it stay.
func (r Removal) dependsOnTags() bool { return r.isImage() || r.orphanOf != "" }

const reasonBack = "another job has set it again, or the registry has not carried out the delete"

// look finds the tags that are new, and those among again that have moved. It spares what they need, or puts that back.
func (e *execution) look(ctx context.Context, again []string) error {
	checked := e.watch.checked
	arrived, missed, err := e.watch.look(ctx, again)
	if err != nil {
		return fmt.Errorf("look whether another job has set a tag: %w", err)
	}
	e.accountFor(ctx, slices.DeleteFunc(missed, func(tag store.Tag) bool { return e.OthersRemove[tag.Name] }), checked)
	e.lastStep = nil
	var holding, lingering []store.Tag
	for _, tag := range arrived {
		if e.tagsGone[tag.Name] != tag.Digest || tag.Digest == "" {
			holding = append(holding, tag)
			continue
		}
		there, err := e.store.HasManifest(ctx, tag.Digest)
		switch {
		case err != nil:
			return err
		case there:
			lingering = append(lingering, tag)
		default:
			e.leftTags[tag.Name] = tag.Digest
		}
	}
	err = e.admit(ctx, append(holding, lingering...))
	for _, tag := range lingering {
		e.tagsKept[tag.Name] = reasonBack
		notice.Warnf(ctx, "the tag %s stays: %s", tag.Name, reasonBack)
	}
	return err
}

// accountFor deals with tags that have gone and were not due. A registry deletes a tag with its image, and does
// not tell which image that was. So if a tag was not checked before the last step, that whole step is undone.
func (e *execution) accountFor(ctx context.Context, missed []store.Tag, checked map[string]bool) {
	images := slices.DeleteFunc(slices.Clone(e.lastStep), func(r Removal) bool { return !r.dependsOnTags() || e.fates[r.name()] != deleted })
	var others, suspects []string
	for _, tag := range missed {
		// If its own image is gone too, another job has deleted that.
		if len(images) > 0 && !checked[tag.Name] && e.mayHave(tag.Digest) {
			suspects = append(suspects, tag.Name)
		} else {
			others = append(others, tag.Name)
		}
	}
	if len(others) > 0 && slices.Contains(slices.Collect(maps.Values(e.fates)), deleted) {
		notice.Warnf(ctx, "these tags have gone during the run: %s. Another job has removed them, or has moved them to an image just as that was deleted", someOf(others))
	}
	if len(suspects) == 0 {
		return
	}
	failure := fmt.Errorf("these tags have gone during the run: %s. Another job may have moved them to one of %d images that were just being deleted, "+
		"so affix puts those back; set such a tag again", someOf(suspects), len(images))
	e.failures.addLoss(failure)
	for _, r := range images {
		e.planner.protect(r.Digest, "a tag that has gone may have been moved to it")
		for _, tag := range r.Tags {
			e.watch.seen[tag], e.tagErrs[tag] = store.Tag{Name: tag, Descriptor: r.Descriptor}, failure
			delete(e.due, tag)
		}
	}
	e.reconsider(ctx)
}

func someOf(names []string) string { return strings.Join(names[:min(maxNamed, len(names))], ", ") }

// admit takes in tags that another job has set.
func (e *execution) admit(ctx context.Context, tags []store.Tag) error {
	if len(tags) == 0 {
		return nil
	}
	for _, tag := range tags {
		e.tagsKept[tag.Name] = reasonMoved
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
