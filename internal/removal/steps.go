package removal

import (
	"cmp"
	"slices"

	"github.com/opencontainers/go-digest"
)

// deletesAtOnce is below the limit for a host. distribution reads every tag for each
// delete, so in a large repository more at once would only run into the stall timeout.
const deletesAtOnce = 16

// attachmentsPerImage is how many attachments count as one image in a step. Nobody is likely to tag one.
const attachmentsPerImage = 4

// inSteps parts removals, which come leaves first, into steps of up to size images. Those of one step
// can go at once. A few roots go with all that is below them before the next are begun,
// so that no image keeps its tag for long without its attachments.
func inSteps(removals []Removal, size int) (steps [][]Removal) {
	waves, limit := wavesOf(removals, size), size*attachmentsPerImage
	ordered := slices.Clone(removals)
	compare := func(a, b Removal) int { return cmp.Or(waves[a.name()]-waves[b.name()], a.height-b.height) }
	slices.SortStableFunc(ordered, compare)
	weight := 0
	for i, r := range ordered {
		if i == 0 || compare(ordered[i-1], r) != 0 || weight >= limit {
			steps, weight = append(steps, nil), 0
		}
		steps[len(steps)-1], weight = append(steps[len(steps)-1], r), weight+r.weight()
	}
	return steps
}

func (r Removal) weight() int {
	if r.isImage() {
		return attachmentsPerImage
	}
	return 1
}

// isImage is false for what goes as an attachment.
func (r Removal) isImage() bool { return r.unheld || r.isNamed }

// wavesOf gives each removal the wave of its root, or a later one if it has to wait for something there.
func wavesOf(removals []Removal, size int) map[string]int {
	planned := byDigest(removals)
	waves, ofRoot, weight := map[string]int{}, map[string]int{}, 0
	for _, r := range removals {
		root := r
		for depth := 0; planned[root.with].Node != nil && depth < len(removals); depth++ {
			root = planned[root.with]
		}
		if _, known := ofRoot[root.name()]; !known {
			ofRoot[root.name()], weight = weight/(size*attachmentsPerImage), weight+root.weight()
		}
		wave := max(waves[r.name()], ofRoot[root.name()])
		for _, a := range r.Attachments {
			wave = max(wave, waves[string(a.Digest)])
		}
		for _, child := range r.toDelete().Children {
			waves[string(child.Digest)] = max(waves[string(child.Digest)], wave)
		}
		waves[r.name()] = wave
	}
	return waves
}

// byDigest leaves out the removals that take only a tag.
func byDigest(removals []Removal) map[digest.Digest]Removal {
	found := map[digest.Digest]Removal{}
	for _, r := range removals {
		if !r.OnlyTag {
			found[r.Digest] = r
		}
	}
	return found
}
