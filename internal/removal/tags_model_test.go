package removal_test

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"net/http"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/attachment"
	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/graph"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/removal"
	"github.com/affix-oci/affix/internal/store"
	"github.com/affix-oci/affix/test/rig"
)

// image is a manifest in a model of images and their tags. Its rule is mark and
// sweep: what the removed tags led to goes, unless something that stays leads to it.
type image struct {
	*oci.Manifest
	name     string
	children []*image
	subject  *image
	// cosignTag is set if it is attached by that tag.
	cosignTag string
	// days is the age, or zero if that is unknown.
	days int
	gone bool
}

type images struct {
	all  []*image
	tags map[string]*image
}

func randomImages(random *rand.Rand, seeder *rig.Seeder) images {
	m := images{tags: map[string]*image{}}
	pick := func(from []*image) *image { return from[random.IntN(len(from))] }
	tag := func(it *image) {
		name := fmt.Sprint([]string{"pr-", "pr-", "v"}[random.IntN(3)], len(m.tags))
		m.tags[name] = it
		seeder.Manifest(it.Manifest, name)
	}
	for i := range 8 {
		it := &image{name: fmt.Sprint("image", i), days: random.IntN(6) * 10}
		created := []time.Time{{}, time.Unix(0, 0)}[random.IntN(2)]
		if it.days > 0 {
			created = now.AddDate(0, 0, -it.days)
		}
		it.Manifest = seeder.Put(rig.Artifact{Name: it.name, Created: created})
		m.all = append(m.all, it)
	}
	listed := map[*image]bool{}
	for i := range 5 {
		it := &image{name: fmt.Sprint("index", i), children: slices.Compact([]*image{pick(m.all), pick(m.all)})}
		var children []*oci.Manifest
		for _, child := range it.children {
			children, listed[child] = append(children, child.Manifest), true
		}
		it.days = min(it.children[0].days, it.children[len(it.children)-1].days) // unknown if that of one child is
		it.Manifest = seeder.Index("", children...)
		if !slices.ContainsFunc(m.all, func(other *image) bool { return other.Digest == it.Digest }) {
			m.all = append(m.all, it)
		}
	}
	for _, it := range m.all {
		if !listed[it] || random.IntN(4) == 0 {
			tag(it)
		}
	}
	for range 3 {
		tag(pick(m.all))
	}
	signed := map[*image]bool{}
	for i := range 12 {
		it := &image{name: fmt.Sprint("attached", i), subject: pick(m.all), days: 40}
		a := rig.Artifact{Name: it.name, Type: rig.Signature, Subject: it.subject.Manifest, Created: now.AddDate(0, 0, -it.days)}
		if random.IntN(4) == 0 && !signed[it.subject] {
			it.cosignTag, signed[it.subject] = attachment.CosignTags(it.subject.Digest)[0], true
			a.Subject, a.Tag = nil, it.cosignTag
		}
		it.Manifest = seeder.Put(a)
		m.all = append(m.all, it)
		if random.IntN(6) == 0 {
			tag(it)
		}
	}
	seeder.Commit()
	return m
}

// reach returns the images that the roots lead to.
func (m images) reach(roots []*image, attachments bool) map[*image]bool {
	reached := map[*image]bool{}
	for ; len(roots) > 0; roots = roots[1:] {
		if it := roots[0]; !reached[it] && !it.gone {
			reached[it], roots = true, append(roots, it.children...)
			for _, other := range m.all {
				if attachments && other.subject == it {
					roots = append(roots, other)
				}
			}
		}
	}
	return reached
}

// sweep removes the tags, and named whatever holds it.
func (m images) sweep(tags []string, named *image, protected []*image, attachments bool) {
	var starts []*image
	if named != nil {
		starts = append(starts, named)
		maps.DeleteFunc(m.tags, func(_ string, it *image) bool { return it == named })
	}
	for _, tag := range tags {
		starts = append(starts, m.tags[tag])
		delete(m.tags, tag)
	}
	candidates := m.reach(starts, attachments)
	if named != nil {
		named.gone = true
	}
	holders := slices.Concat(protected, slices.Collect(maps.Values(m.tags)))
	for _, it := range m.all {
		// A cosign tag stays until its subject takes it along, and it holds its manifest.
		hasLostSubject := it.cosignTag != "" && it.subject.gone && it.subject != named
		if !candidates[it] || hasLostSubject {
			holders = append(holders, it)
		}
	}
	stays := m.reach(holders, true)
	for it := range candidates {
		it.gone = it.gone || !stays[it]
	}
	for _, it := range m.all {
		if it.cosignTag != "" && attachments && candidates[it.subject] && it.subject.gone && !slices.Contains(protected, it) {
			it.cosignTag, it.subject = "", nil
		}
	}
}

// expired returns the tags pr-* that are due.
func (m images) expired(keep *int, days int, inUse *image) (due []string) {
	for tag, it := range m.tags {
		newer := 0
		for otherTag, other := range m.tags {
			if strings.HasPrefix(otherTag, "pr-") && other.days > 0 && other.days < it.days {
				newer++
			}
		}
		if strings.HasPrefix(tag, "pr-") && it.days > days && (keep == nil || newer >= *keep) && !m.reach([]*image{it}, false)[inUse] {
			due = append(due, tag)
		}
	}
	return due
}

// compare requires that all that should stay is whole. With exact, the rest is gone.
func (m images) compare(t *testing.T, s store.Store, exact bool, after string) {
	t.Helper()
	want := map[string]*image{}
	maps.Copy(want, m.tags)
	for _, it := range m.all {
		_, err := s.Manifest(t.Context(), string(it.Digest))
		rig.Must(t, fault.NotFound.Ignore(err))
		if gone := err != nil; gone && !it.gone || exact && !gone && it.gone {
			t.Fatalf("after %s: %s is gone: %t", after, it.name, gone)
		}
		if it.gone {
			continue
		}
		for _, blob := range it.Blobs() {
			rig.Must(t, s.CheckBlob(t.Context(), blob))
		}
		if it.cosignTag != "" {
			want[it.cosignTag] = it
		} else if it.Subject != nil && !it.subject.gone {
			if entries, err := s.Referrers(t.Context(), it.subject.Digest, ""); !oci.Lists(entries, it.Digest) {
				t.Fatalf("after %s: %s is not listed: %v", after, it.name, err)
			}
		}
	}
	for tag, it := range want {
		if desc, err := s.Resolve(t.Context(), tag); desc.Digest != it.Digest {
			t.Fatalf("after %s: the tag %s of %s: %v", after, tag, it.name, err)
		}
	}
	tags, err := store.ReadTags(t.Context(), s)
	rig.Must(t, fault.NotFound.Ignore(err))
	for _, tag := range tags {
		if exact && want[tag.Name] == nil && len(tag.Entries) == 0 {
			t.Fatalf("after %s: the tag %s is left", after, tag.Name)
		}
	}
}

// randomTagCommand applies a command to the model, and returns how to plan it. Only a command that starts from tags can be repeated.
func (m images) randomTagCommand(t *testing.T, random *rand.Rand) (plan func(store.Store) (*removal.Plan, error), what string, repeatable bool) {
	left := slices.DeleteFunc(slices.Clone(m.all), func(it *image) bool { return it.gone })
	if len(m.tags) == 0 {
		return nil, "", false
	}
	it, tags := left[random.IntN(len(left))], slices.Sorted(maps.Keys(m.tags))
	tag := tags[random.IntN(len(tags))]
	isListed := slices.ContainsFunc(left, func(other *image) bool { return slices.Contains(other.children, m.tags[tag]) })
	switch choice := random.IntN(3); {
	case choice == 0 && !isListed && m.tags[tag].subject == nil:
		named, opts := m.tags[tag], removal.DeleteOptions{Children: true, Recursive: random.IntN(2) == 0}
		m.sweep(nil, named, nil, opts.Recursive)
		return func(s store.Store) (*removal.Plan, error) {
			return removal.PlanDelete(t.Context(), s, graph.RootOf(named.Manifest), opts)
		}, fmt.Sprintf("deleting %s with %+v", named.name, opts), false
	case choice == 1 && !it.IsIndex(): // a registry would not show an index that stays without a tag
		due := slices.DeleteFunc(tags, func(string) bool { return random.IntN(3) > 0 })
		repeatable = !m.tagsAReferrer(due)
		m.sweep(due, nil, []*image{it}, true)
		stays := func(d digest.Digest) string { return map[digest.Digest]string{it.Digest: "protected"}[d] }
		return func(s store.Store) (*removal.Plan, error) {
			return removal.PlanUntags(t.Context(), s, func(tag string) bool { return slices.Contains(due, tag) }, stays)
		}, fmt.Sprintf("removing %v but not %s", due, it.name), repeatable
	}
	expiry, days := removal.Expiry{Keep: []*int{nil, new(0), new(2)}[random.IntN(3)]}, 0
	expiry.Choose = func(targets map[string]digest.Digest) []string {
		return slices.DeleteFunc(slices.Collect(maps.Keys(targets)), func(tag string) bool { return !strings.HasPrefix(tag, "pr-") })
	}
	if expiry.Keep == nil || random.IntN(2) == 0 {
		days, expiry.Before = 25, now.AddDate(0, 0, -25)
	}
	rig.Must(t, expiry.InUse.Add(t.Context(), "in-use", []byte(it.Digest)))
	due := m.expired(expiry.Keep, days, it)
	repeatable = !m.tagsAReferrer(due)
	m.sweep(due, nil, []*image{it}, true)
	return func(s store.Store) (*removal.Plan, error) { return removal.PlanExpire(t.Context(), s, "app", expiry) },
		fmt.Sprintf("expiring %v while %s is in use", due, it.name), repeatable
}

// tagsAReferrer rules out a kill: olareg unlists a referrer that loses a tag, until affix lists it again.
func (m images) tagsAReferrer(tags []string) bool {
	return slices.ContainsFunc(tags, func(tag string) bool { return m.tags[tag].Subject != nil })
}

// dieAfter lets so many writes through and no more, as if the process had been killed.
func dieAfter(writes int) rig.Habit {
	var count atomic.Int64
	return rig.On("^(PUT|DELETE) .*/manifests/", func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		if count.Add(1) > int64(writes) {
			rig.Refuse(w, http.StatusUnauthorized, "UNAUTHORIZED", "killed")
		} else {
			next.ServeHTTP(w, r)
		}
	})
}

func TestEveryRemovalOfTagsMatchesAModel(t *testing.T) {
	eachWorld(t, func(t *testing.T, random *rand.Rand, w world) {
		m := randomImages(random, &rig.Seeder{T: t, Store: w})
		for range 4 {
			planIn, what, repeatable := m.randomTagCommand(t, random)
			if planIn == nil {
				return
			}
			run := func() error {
				s := w.reopen()
				plan, err := planIn(s)
				if err != nil {
					return err
				}
				return plan.Execute(t.Context(), s)
			}
			if repeatable && w.kill != nil && random.IntN(2) == 0 {
				end := w.kill(1 + random.IntN(12))
				err := run()
				end()
				m.compare(t, w.reopen(), err == nil, fmt.Sprintf("%s, killed (%v)", what, err))
			}
			if err := run(); err != nil {
				t.Fatal(what, ": ", err)
			}
			m.compare(t, w.reopen(), true, what)
		}
	})
}
