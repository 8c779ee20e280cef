package removal

import (
	"cmp"
	"context"
	"maps"
	"regexp"
	"slices"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/attachment"
	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/parallel"
	"github.com/affix-oci/affix/internal/store"
)

const (
	// likeliestTags is how many tags are looked up last before each step, which takes about one round trip.
	likeliestTags = 32
	// lookupsPerRun is shared among the steps. So a run of few steps looks at every tag of most repositories before each.
	lookupsPerRun = 1536
)

// watch follows the tags of a registry while manifests are deleted. A new tag shows in
// the list. A tag that has moved shows only if it is looked up.
type watch struct {
	store Store
	seen  map[string]store.Tag
	due   map[string]digest.Digest
	// perStep is how many tags are looked up again before each step. checked holds those of the last look.
	perStep int
	checked map[string]bool
}

func newWatch(s Store, tags []store.Tag, due map[string]digest.Digest) *watch {
	w := &watch{store: s, seen: map[string]store.Tag{}, due: due, perStep: likeliestTags}
	for _, tag := range tags {
		w.seen[tag.Name] = tag
	}
	return w
}

// stepSize is how many images go between two looks. It grows with the list of tags, or the looks would take most of the time.
func (w *watch) stepSize() int { return max(deletesAtOnce, len(w.seen)/64) }

// forget makes the next look report the tag if it is there.
func (w *watch) forget(tag string) {
	if w != nil {
		delete(w.seen, tag)
	}
}

func (w *watch) userTags() (names []string) {
	for name, tag := range w.seen {
		if tag.Role == attachment.RoleUser && !store.IsWorkTag(name) {
			names = append(names, name)
		}
	}
	return names
}

// expect shares the lookups among so many steps.
func (w *watch) expect(steps int) { w.perStep = max(likeliestTags, lookupsPerRun/max(1, steps)) }

func (w *watch) coversAll() bool { return len(w.userTags()) <= w.perStep }

// variable matches what differs between the tags of one series: numbers and commit hashes.
var variable = regexp.MustCompile(`[0-9a-f]{7,}|[0-9]+`)

// smallSeries is the most tags of one shape, such as prod-eu-1, that are taken for names of places and not of builds.
const smallSeries = 8

// likelyToMove returns the tags to look up before a step, the likeliest first. Builds and
// releases come in long series of one shape, and seldom move. Names such as latest do not.
func (w *watch) likelyToMove() []string {
	names, shapes, series := w.userTags(), map[string]string{}, map[string]int{}
	for _, name := range names {
		shapes[name] = variable.ReplaceAllString(name, "0")
		series[shapes[name]]++
	}
	rank := func(name string) int {
		rank := 2 * max(smallSeries, series[shapes[name]])
		if w.due[name] != "" {
			rank++
		}
		return rank
	}
	slices.SortFunc(names, func(a, b string) int { return cmp.Or(rank(a)-rank(b), len(a)-len(b), cmp.Compare(a, b)) })
	return names[:min(w.perStep, len(names))]
}

// look returns the tags that have arrived, by being new or by being among again and having moved.
// Missed holds the user's tags that are gone although they were not due.
// The first of again are looked up last, and then comes the list, since it is what shows a promotion.
func (w *watch) look(ctx context.Context, again []string) (arrived, missed []store.Tag, _ error) {
	var found []store.Tag
	for _, names := range [][]string{again[min(likeliestTags, len(again)):], again[:min(likeliestTags, len(again))]} {
		tags, err := w.resolve(ctx, names)
		if err != nil {
			return nil, nil, err
		}
		found = append(found, tags...)
	}
	names, err := w.store.Tags(ctx, "")
	if err := cmp.Or(fault.NotFound.Ignore(err), w.store.Inventory().TagsInDoubt()); err != nil { // a repository can go with its last manifest
		return nil, nil, err
	}
	added, err := w.resolve(ctx, slices.DeleteFunc(slices.Clone(names), func(name string) bool { return w.seen[name].Name != "" }))
	if err != nil {
		return nil, nil, err
	}
	for _, name := range w.userTags() {
		if _, isListed := slices.BinarySearch(names, name); !isListed && w.due[name] == "" {
			missed = append(missed, w.seen[name])
		}
	}
	for _, tag := range append(found, added...) {
		isNew := w.seen[tag.Name].Name == "" || w.seen[tag.Name].Digest != tag.Digest
		if w.seen[tag.Name] = tag; isNew && tag.Role != attachment.RoleListing {
			arrived = append(arrived, tag)
		}
	}
	maps.DeleteFunc(w.seen, func(name string, _ store.Tag) bool {
		_, isListed := slices.BinarySearch(names, name)
		return !isListed
	})
	slices.SortFunc(missed, func(a, b store.Tag) int { return cmp.Compare(a.Name, b.Name) })
	w.checked = map[string]bool{}
	for _, tag := range append(found, added...) {
		w.checked[tag.Name] = true
	}
	return arrived, missed, nil
}

// resolve leaves out the tags that are not there.
func (w *watch) resolve(ctx context.Context, names []string) ([]store.Tag, error) {
	tags, err := parallel.Map(ctx, names, func(ctx context.Context, name string) (store.Tag, error) {
		desc, err := w.store.Resolve(ctx, name)
		if store.IsUnreadable(err) {
			return store.Tag{Name: name, Broken: err}, nil
		}
		if err != nil {
			return store.Tag{}, fault.NotFound.Ignore(err)
		}
		role, subject := attachment.RoleOf(name, desc)
		return store.Tag{Name: name, Descriptor: desc, Role: role, Subject: subject}, nil
	})
	return slices.DeleteFunc(tags, func(tag store.Tag) bool { return tag.Name == "" }), err
}

// tagsByDigest returns the tags that each manifest had at the last look.
func (w *watch) tagsByDigest() map[digest.Digest][]string {
	tags := map[digest.Digest][]string{}
	for name, tag := range w.seen {
		tags[tag.Digest] = append(tags[tag.Digest], name)
	}
	return tags
}
