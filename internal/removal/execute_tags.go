package removal

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/graph"
	"github.com/affix-oci/affix/internal/parallel"
	"github.com/affix-oci/affix/internal/store"
)

// fewUntags is how many manifests lose their tags in turn, each after a look. With more, a trial of the registry is cheaper.
const fewUntags = 16

// safeUntags is the size of a step where removing a tag takes nothing else.
const safeUntags = 128

// tagFates is what has become of the tags.
type tagFates struct {
	// tagsGone holds those that were removed, each with what it pointed to.
	tagsGone map[string]digest.Digest
	// tagsKept holds why a due tag stays after all, and tagErrs why one could not be removed.
	tagsKept map[string]string
	tagErrs  map[string]error
	// leftTags have outlasted their manifest.
	leftTags map[string]digest.Digest
}

func newTagFates() tagFates {
	return tagFates{map[string]digest.Digest{}, map[string]string{}, map[string]error{}, map[string]digest.Digest{}}
}

// removeTags removes the due tags whose manifest stays. It fails only if it cannot go on.
func (e *execution) removeTags(ctx context.Context) error {
	untags := e.untaggings()
	if len(untags) > 0 && !e.mayUntag(ctx) {
		e.proof = cmp.Or(e.proof, proofWanted)
		return nil
	}
	size, isSafe := 1, e.registry == nil || e.proof == keepsManifests
	if len(untags) > fewUntags {
		size, isSafe = deletesAtOnce, isSafe || e.registry.UntagTakesNoMore(ctx)
	}
	if isSafe {
		size = safeUntags
	}
	if !isSafe && len(untags) > 0 {
		e.watch.expect(len(untags) / size)
	}
	for step := range slices.Chunk(untags, size) {
		step, err := e.withoutWanted(ctx, step)
		if err != nil {
			return err
		}
		if !isSafe {
			if err := e.look(ctx, e.watch.likelyToMove()); err != nil {
				return err
			}
			tagsAtRisk, index := e.watch.tagsByDigest(), graph.KnownTags(slices.Collect(maps.Keys(e.watch.seen)))
			for i := range step {
				step[i].tagsAtRisk, step[i].knownTags = tagsAtRisk, index
			}
		}
		if err := e.untagAll(ctx, step); err != nil {
			return err
		}
	}
	return nil
}

// withoutWanted drops the tags that the caller wants after all. For a layout, that was asked at the start.
func (e *execution) withoutWanted(ctx context.Context, step []untagging) ([]untagging, error) {
	if e.registry == nil {
		return step, nil
	}
	var tags []string
	for _, u := range step {
		tags = append(tags, u.tags...)
	}
	err := e.keepWanted(ctx, tags)
	for i, u := range step {
		step[i].tags = slices.DeleteFunc(u.tags, func(tag string) bool { return e.tagsKept[tag] != "" })
	}
	return slices.DeleteFunc(step, func(u untagging) bool { return len(u.tags) == 0 }), err
}

func (e *execution) untaggings() (untags []untagging) {
	position := map[digest.Digest]int{}
	for _, tag := range slices.Sorted(maps.Keys(e.due)) {
		d := e.due[tag]
		goesWithManifest := e.planner.going.Manifests[d] && e.fates[string(d)] == pending
		if goesWithManifest || e.tagsGone[tag] != "" || e.tagsKept[tag] != "" || e.tagErrs[tag] != nil {
			continue
		}
		if _, known := position[d]; !known {
			position[d], untags = len(untags), append(untags, untagging{store: e.store, from: d})
			if n := e.contents.Node(d); n != nil {
				untags[position[d]].manifest = n.Manifest
			}
		}
		untags[position[d]].tags = append(untags[position[d]].tags, tag)
	}
	return untags
}

// untagAll takes an index that is at risk last and alone, since it cannot be put back while a child is missing.
func (e *execution) untagAll(ctx context.Context, untags []untagging) error {
	untag := func(ctx context.Context, u untagging) error {
		errs, loss := u.execute(ctx)
		e.mu.Lock()
		defer e.mu.Unlock()
		e.failures.addLoss(loss)
		for i, tag := range u.tags {
			switch {
			case errs[i] == nil:
				e.noteGone(u.from, tag)
				e.failures.inARow = 0
			case errors.Is(errs[i], store.ErrTagMoved):
				e.tagsKept[tag] = reasonMoved
				e.watch.forget(tag)
			case ctx.Err() == nil:
				e.tagErrs[tag] = errs[i]
				e.failures.add("tag "+tag, errs[i])
			}
		}
		return e.failures.outage()
	}
	isAlone := func(u untagging) bool { return u.tagsAtRisk != nil && u.manifest != nil && u.manifest.IsIndex() }
	if err := parallel.Limited(ctx, deletesAtOnce, slices.DeleteFunc(slices.Clone(untags), isAlone), untag); err != nil {
		return err
	}
	return parallel.Limited(ctx, 1, slices.DeleteFunc(untags, func(u untagging) bool { return !isAlone(u) }), untag)
}

// removeLeftTags is for a registry that lets a tag outlast its manifest.
func (e *execution) removeLeftTags(ctx context.Context) error {
	var untags []untagging
	var back []store.Tag
	names := slices.Sorted(maps.Keys(e.leftTags))
	isBack, err := parallel.Map(ctx, names, func(ctx context.Context, name string) (bool, error) {
		return e.store.HasManifest(ctx, e.leftTags[name])
	})
	if err != nil {
		return err
	}
	for i, name := range names {
		if isBack[i] && e.fates[string(e.leftTags[name])].isGone() { // another job has pushed it again
			back = append(back, e.watch.seen[name])
		} else {
			untags = append(untags, untagging{store: e.store, tags: []string{name}, from: e.leftTags[name]})
			delete(e.tagsGone, name)
		}
	}
	return cmp.Or(e.admit(ctx, back), e.untagAll(ctx, untags))
}
