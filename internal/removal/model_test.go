package removal_test

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/affix-oci/affix/internal/attachment"
	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/graph"
	"github.com/affix-oci/affix/internal/inspect"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/removal"
	"github.com/affix-oci/affix/internal/store"
	"github.com/affix-oci/affix/internal/store/layout"
	"github.com/affix-oci/affix/test/rig"
)

var seeds = flag.Int("seeds", 8, "random stores of each kind")

var now = time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)

// item is a manifest as a plain model sees it.
type item struct {
	*oci.Manifest
	name    string
	subject *item
	cosign  bool
	tagged  bool
	child   bool          // of a tagged index
	age     time.Duration // zero if undated
	gone    bool
	tag     string
	indexes []*oci.Manifest
}

type model []*item

func randomModel(random *rand.Rand, seeder *rig.Seeder) (m model) {
	for i := range 3 {
		name := fmt.Sprint("root", i)
		m = append(m, &item{Manifest: seeder.Put(rig.Artifact{Name: name, Tag: name}), name: name, tagged: true, tag: name})
	}
	signed := map[*item]bool{}
	for i := range 20 {
		it := &item{name: fmt.Sprint("attached", i), subject: m[random.IntN(min(len(m), 3+i/2))]}
		a := rig.Artifact{Name: it.name, Type: []string{rig.SBOM, rig.Signature}[random.IntN(2)], Subject: it.subject.Manifest}
		if base := []time.Duration{0, time.Minute, 48 * time.Hour, 2400 * time.Hour}[random.IntN(4)]; base > 0 {
			it.age = base + time.Duration(i)*time.Second
			a.Created = now.Add(-it.age)
		}
		switch kind := random.IntN(10); {
		case kind == 0:
			a.Tag, it.tagged = it.name, true
		case kind == 1 && !signed[it.subject]:
			a.Subject, a.Tag = nil, attachment.CosignTags(it.subject.Digest)[0]
			it.cosign, signed[it.subject] = true, true
		case kind == 2:
			it.child = true
		}
		it.Manifest, it.tag = seeder.Put(a), a.Tag
		if it.child {
			it.indexes = append(it.indexes, seeder.Index("index-of-"+it.name, it.Manifest))
			if other := m[random.IntN(len(m))]; other.child {
				shared := seeder.Index("shared-with-"+it.name, other.Manifest, it.Manifest)
				it.indexes, other.indexes = append(it.indexes, shared), append(other.indexes, shared)
			}
		}
		m = append(m, it)
	}
	seeder.Commit()
	return m
}

func (m model) attachedTo(subject *item) (attached model) {
	for _, it := range m {
		if it.subject == subject && !it.gone {
			attached = append(attached, it)
		}
	}
	return attached
}

// verdict is what a command may take: what is due, and what goes with its subject.
type verdict struct{ due, along model }

// take adds it and all below it, but stops at what is held.
func (v *verdict) take(m model, it *item, list *model) {
	if !it.tagged && !it.child {
		*list = append(*list, it)
		v.takeBelow(m, it)
	}
}

func (v *verdict) takeBelow(m model, it *item) {
	for _, below := range m.attachedTo(it) {
		v.take(m, below, &v.along)
	}
}

func (m model) prune(keep *int, olderThan time.Duration, findable func(*item) bool) (v verdict) {
	var doomed model
	for _, it := range m {
		switch {
		case it.gone || it.subject == nil || !findable(it):
		case it.subject.gone:
			if it.age == 0 || it.age >= time.Hour {
				doomed = append(doomed, it)
			}
		case it.subject.subject == nil && !it.cosign && it.age > olderThan && (keep != nil || olderThan > 0):
			newer := slices.DeleteFunc(m.attachedTo(it.subject), func(other *item) bool {
				return other.cosign || other.Type() != it.Type() || other.age == 0 || other.age >= it.age
			})
			if keep == nil || len(newer) >= *keep {
				doomed = append(doomed, it)
			}
		}
	}
	for _, it := range doomed {
		v.take(m, it, &v.due)
	}
	return v
}

// findable is true of what prune can reach. The API cannot enumerate, so there it
// is only what tags lead to, through subjects and referrers.
func (m model) findable(w world) func(*item) bool {
	found := map[*item]bool{}
	for range m {
		for _, it := range m {
			if !it.gone && (it.tag != "" || it.child || found[it] || found[it.subject]) {
				found[it] = true
				if it.subject != nil {
					found[it.subject] = true
				}
			}
		}
	}
	return func(it *item) bool { return found[it] || !w.hasAPI }
}

// compare requires that nothing beyond the verdict is gone, and that the rest is
// whole. With exact, all of the verdict is gone.
func (m model) compare(t *testing.T, s store.Store, v verdict, exact bool, after string) {
	t.Helper()
	for _, it := range m {
		_, err := s.Manifest(t.Context(), string(it.Digest))
		rig.Must(t, fault.NotFound.Ignore(err))
		gone, due, along := err != nil, it.gone || slices.Contains(v.due, it), slices.Contains(v.along, it)
		// The model lists a subject before what is attached to it.
		if gone && !due && (!along || !it.subject.gone) || !gone && (it.gone || exact && (due || along)) {
			t.Fatalf("after %s: %s (age %s) is gone: %t", after, it.name, it.age, gone)
		}
		it.gone = gone
	}
	for _, it := range m {
		if err := s.CheckBlob(t.Context(), it.Layers[0]); !it.gone && err != nil || exact && slices.Contains(v.due, it) && err == nil && !s.RefusesForms() {
			t.Fatalf("after %s: the blob of %s (gone: %t): %v", after, it.name, it.gone, err)
		}
		if it.tag != "" {
			if desc, err := s.Resolve(t.Context(), it.tag); (desc.Digest == it.Digest) == it.gone {
				t.Fatalf("after %s: the tag of %s (gone: %t): %v", after, it.name, it.gone, err)
			}
		}
		for _, index := range it.indexes {
			_, err := s.Manifest(t.Context(), string(index.Digest))
			rig.Must(t, err)
		}
		entries, err := s.Referrers(t.Context(), it.Digest, "")
		rig.Must(t, err)
		want := slices.DeleteFunc(m.attachedTo(it), func(below *item) bool { return below.cosign })
		if len(entries) != len(want) || slices.ContainsFunc(want, func(below *item) bool { return !oci.Lists(entries, below.Digest) }) {
			t.Fatalf("after %s: %s lists %d referrers, want %d", after, it.name, len(entries), len(want))
		}
	}
}

// world is a store, and a way to make it misbehave for one command.
type world struct {
	store.Store
	hasAPI bool
	// trouble returns how to end it, and whether a command can still do all that it should.
	trouble func(*rand.Rand, model) (end func(), harmless bool)
	// reopen returns the store as a new command sees it.
	reopen func() store.Store
	// kill, if set, ends all writes after so many, and returns how to allow them again.
	kill func(writes int) (end func())
}

func registryWorld(backend rig.Backend, hasAPI bool, habits ...string) func(*testing.T) world {
	return func(t *testing.T) world {
		var lasting []rig.Habit
		for _, name := range habits {
			lasting = append(lasting, rig.DeleteProfiles[name].Habit())
		}
		p := rig.Start(t, backend, lasting...)
		w := world{Store: p.Repository("app"), hasAPI: hasAPI, reopen: func() store.Store { return p.Repository("app") }}
		w.trouble = func(random *rand.Rand, m model) (func(), bool) {
			victim := m[random.IntN(len(m)/3)]
			p.SetHabits(rig.On("^DELETE .*"+string(victim.Digest), rig.Refusal(http.StatusPreconditionFailed, "PRECONDITION", "immutable")), rig.All(lasting...))
			return func() { p.SetHabits(lasting...) }, true
		}
		// Where a registry takes more than it is asked to, a kill leaves that deleted.
		if len(habits) == 0 {
			w.kill = func(writes int) func() {
				p.SetHabits(dieAfter(writes))
				return func() { p.SetHabits() }
			}
		}
		return w
	}
}

// layoutWorld loses the blob of an index or of a child for the length of a command.
func layoutWorld(convention layout.Convention) func(*testing.T) world {
	return func(t *testing.T) world {
		dir := t.TempDir()
		s := rig.Layout(t, dir, convention)
		return world{Store: s, reopen: func() store.Store { return s }, trouble: func(random *rand.Rand, m model) (func(), bool) {
			var candidates []*oci.Manifest
			for _, it := range m {
				if it.child {
					candidates = append(append(candidates, it.Manifest), it.indexes...)
				}
			}
			if len(candidates) == 0 {
				return func() {}, true
			}
			lost := candidates[random.IntN(len(candidates))]
			file := filepath.Join(dir, "blobs", "sha256", lost.Digest.Encoded())
			rig.Must(t, errors.Join(os.Remove(file), s.Commit(t.Context())))
			return func() { rig.Must(t, errors.Join(os.WriteFile(file, lost.Raw, 0o600), s.Commit(t.Context()))) }, false
		}}
	}
}

var withAPI, withoutAPI = rig.Olareg(rig.SmallPages), rig.Olareg(rig.NoAPI)

var worlds = map[string]func(*testing.T) world{
	"registry with API":       registryWorld(withAPI, true),
	"registry with tags":      registryWorld(withoutAPI, false),
	"API that cascades":       registryWorld(withAPI, true, "tag-takes-manifest", "subject-takes-referrers"),
	"tags that drop":          registryWorld(withoutAPI, false, "lost-tag-drops"),
	"layout with entries":     layoutWorld(layout.ByEntry),
	"layout with tags":        layoutWorld(layout.ByTag),
	"layout with annotations": layoutWorld(layout.ByAnnotation),
}

func eachWorld(t *testing.T, check func(*testing.T, *rand.Rand, world)) {
	for kind, open := range worlds {
		for seed := range uint64(*seeds) {
			t.Run(fmt.Sprint(kind, "/seed ", seed), func(t *testing.T) {
				t.Parallel()
				check(t, rand.New(rand.NewPCG(seed, 0)), open(t))
			})
		}
	}
}

func TestEveryRemovalMatchesAModel(t *testing.T) {
	eachWorld(t, func(t *testing.T, random *rand.Rand, w world) {
		m := randomModel(random, &rig.Seeder{T: t, Store: w})
		for range 8 {
			troubled, end, harmless := random.IntN(2) == 0, func() {}, true
			if troubled {
				end, harmless = w.trouble(random, m)
			}
			v, what, err := randomCommand(t.Context(), random, m, w)
			end()
			if err != nil && !troubled {
				t.Fatal(what, ": ", err)
			}
			m.compare(t, w, v, err == nil && harmless, fmt.Sprintf("%s (%v)", what, err))
		}
	})
}

func randomCommand(ctx context.Context, random *rand.Rand, m model, w world) (v verdict, what string, err error) {
	var plan *removal.Plan
	// Deleting a child by name breaks its index, which is the user's affair and not modelled.
	switch it, choice := m[random.IntN(len(m)/2)], random.IntN(10); {
	case choice < 4 && !it.gone && !it.child:
		recursive := choice > 0
		v.due, what = model{it}, fmt.Sprintf("deleting %s, recursive %t", it.name, recursive)
		if recursive {
			v.takeBelow(m, it)
		}
		plan, err = removal.PlanDelete(ctx, w, graph.RootOf(it.Manifest), removal.DeleteOptions{Recursive: recursive})
	case choice < 6 && !it.gone && it.tagged:
		tag := it.tag
		it.tag, it.tagged = "", false
		return v, "untagging " + it.name, removal.Untag(ctx, w.Store, tag)
	case choice < 7 && !it.gone && it.Subject != nil:
		v.take(m, it, &v.due)
		what = "replacing " + it.name
		plan, err = removal.PlanReplace(ctx, w, []*oci.Manifest{it.Manifest})
	case choice == 7:
		report, err := inspect.Check(ctx, w)
		if err == nil {
			err = removal.Mend(ctx, w, report)
		}
		return v, "mending", err
	default:
		retention := removal.Retention{Keep: []*int{nil, new(0), new(1), new(2)}[random.IntN(4)]}
		olderThan := []time.Duration{0, 720 * time.Hour}[random.IntN(2)]
		if olderThan > 0 {
			retention.Selector.Before = now.Add(-olderThan)
		}
		v, what = m.prune(retention.Keep, olderThan, m.findable(w)), fmt.Sprintf("pruning with %+v", retention)
		plan, err = removal.PlanPrune(ctx, w, retention, now)
	}
	if err == nil {
		err = plan.Execute(ctx, w.Store)
	}
	return v, what, err
}

func TestASharedCosignManifestGoesWithItsLastTag(t *testing.T) {
	seeder := &rig.Seeder{T: t, Store: rig.Layout(t, t.TempDir(), layout.ByEntry)}
	subjects := []*oci.Manifest{seeder.Put(rig.Artifact{Name: "a", Tag: "a"}), seeder.Put(rig.Artifact{Name: "b", Tag: "b"})}
	var sbom *oci.Manifest
	for _, subject := range subjects {
		sbom = seeder.Put(rig.Artifact{Name: "same", Tag: attachment.CosignTags(subject.Digest)[2]})
	}
	seeder.Commit()
	for i, subject := range subjects {
		plan, err := removal.PlanDelete(t.Context(), seeder.Store, graph.RootOf(subject), removal.DeleteOptions{Recursive: true})
		rig.Must(t, err)
		rig.Must(t, plan.Execute(t.Context(), seeder.Store))
		tags, _ := seeder.Store.Tags(t.Context(), "")
		if has, _ := seeder.Store.HasManifest(t.Context(), sbom.Digest); has != (i == 0) || len(tags) != 2*(1-i) {
			t.Fatalf("after delete %d: the SBOM is there: %t, tags %v", i+1, has, tags)
		}
	}
}
