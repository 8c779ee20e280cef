package removal

import (
	"cmp"
	"context"
	"maps"
	"regexp"
	"slices"
	"strings"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/attachment"
	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/parallel"
	"github.com/affix-oci/affix/internal/store"
)

// watchedTags is how many tags are looked up again before each step, which takes about one round trip.
const watchedTags = 32

// watch follows the tags of a registry while manifests are deleted. A new tag shows in
// the list. A tag that has moved shows only if it is looked up.
type watch struct {
	store Store
	seen  map[string]store.Tag
	due   map[string]digest.Digest
}

func newWatch(s Store, tags []store.Tag, due map[string]digest.Digest) *watch {
	w := &watch{store: s, seen: map[string]store.Tag{}, due: due}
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

func (w *watch) isSmall() bool { return len(w.userTags()) <= watchedTags }

// floating matches tags such as latest, 3 and 3.20-alpine.
var floating = regexp.MustCompile(`^(\D+|v?\d{1,3}(\.\d+)?(-\D.*)?)$`)

// likelyToMove returns all tags if they are few. Otherwise it takes those that look as if they float, and those that stay if they are few.
func (w *watch) likelyToMove() []string {
	names := w.userTags()
	isBuild := func(name string) bool { return w.due[name] != "" && !floating.MatchString(name) }
	isFixed := func(name string) bool { return !floating.MatchString(name) }
	for _, isUnlikely := range []func(string) bool{isBuild, isFixed} {
		if len(names) > watchedTags {
			names = slices.DeleteFunc(names, isUnlikely)
		}
	}
	// Names such as latest come before versions, of which most have stopped floating.
	rank := func(name string) int {
		if strings.ContainsAny(name, "0123456789") {
			return 1
		}
		return 0
	}
	slices.SortFunc(names, func(a, b string) int { return cmp.Or(rank(a)-rank(b), len(a)-len(b), cmp.Compare(a, b)) })
	return names[:min(watchedTags, len(names))]
}

// look returns the tags that have arrived, by being new or by being among again and having moved.
// Missed holds the user's tags that are gone although they were not due. The list comes last, since it is what shows a promotion.
func (w *watch) look(ctx context.Context, again []string) (arrived []store.Tag, missed []string, err error) {
	found, err := w.resolve(ctx, again)
	if err != nil {
		return nil, nil, err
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
			missed = append(missed, name)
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
	slices.Sort(missed)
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
