package removal_test

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/removal"
	"github.com/affix-oci/affix/internal/store"
	"github.com/affix-oci/affix/test/rig"
)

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
}

type model []*item

func randomModel(random *rand.Rand, seeder *rig.Seeder) (m model) {
	for i := range 3 {
		name := fmt.Sprint("root", i)
		m = append(m, &item{Manifest: seeder.Put(rig.Artifact{Name: name, Tag: name}), name: name, tagged: true})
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
			a.Subject, a.Tag = nil, oci.CosignTags(it.subject.Digest)[0]
			it.cosign, signed[it.subject] = true, true
		case kind == 2:
			it.child = true
		}
		if it.Manifest = seeder.Put(a); it.child {
			seeder.Index("index-of-"+it.name, it.Manifest)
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

// remove takes it and all below it, but stops at what is to be spared.
func (m model) remove(it *item, spare func(*item) bool) {
	if spare(it) {
		return
	}
	for _, below := range m.attachedTo(it) {
		m.remove(below, spare)
	}
	it.gone = true
}

func (m model) prune(keep *int, olderThan time.Duration, findable func(*item) bool) {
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
		m.remove(it, func(it *item) bool { return it.tagged || it.child })
	}
}

// findableByAPI is true of what tags lead to, through subjects and referrers.
// The API cannot enumerate, so the rest is beyond the reach of prune.
func (m model) findableByAPI() func(*item) bool {
	found := map[*item]bool{}
	for range m {
		for _, it := range m {
			if !it.gone && (it.tagged || it.child || it.cosign || found[it] || found[it.subject]) {
				if found[it] = true; it.subject != nil {
					found[it.subject] = true
				}
			}
		}
	}
	return func(it *item) bool { return found[it] }
}

func (m model) compare(t *testing.T, s store.Store, after string) {
	t.Helper()
	for _, it := range m {
		_, err := s.Manifest(t.Context(), string(it.Digest))
		if rig.Must(t, fault.NotFound.Ignore(err)); (err != nil) != it.gone {
			t.Fatalf("after %s: %s (age %s) should be gone: %t", after, it.name, it.age, it.gone)
		}
		blobErr := s.CheckBlob(t.Context(), it.Layers[0])
		if !it.gone && blobErr != nil || it.gone && blobErr == nil && !s.RefusesForms() {
			t.Fatalf("after %s: the blob of %s (gone: %t): %v", after, it.name, it.gone, blobErr)
		}
		entries, err := s.Referrers(t.Context(), it.Digest, "")
		rig.Must(t, err)
		want := slices.DeleteFunc(m.attachedTo(it), func(below *item) bool { return below.cosign })
		if len(entries) != len(want) || slices.ContainsFunc(want, func(below *item) bool { return !oci.Lists(entries, below.Digest) }) {
			t.Fatalf("after %s: %s lists %d referrers, want %d", after, it.name, len(entries), len(want))
		}
	}
}

func TestDeleteAndPruneMatchAModel(t *testing.T) {
	for kind, open := range rig.Stores {
		for seed := range uint64(12) {
			t.Run(fmt.Sprint(kind, "/seed ", seed), func(t *testing.T) {
				t.Parallel()
				random, s := rand.New(rand.NewPCG(seed, 0)), open(t)
				m := randomModel(random, &rig.Seeder{T: t, Store: s})
				for range 6 {
					plan, what := randomStep(t, random, m, s, kind == "registry with API")
					rig.Must(t, plan.Execute(t.Context(), s))
					m.compare(t, s, what)
				}
			})
		}
	}
}

func randomStep(t *testing.T, random *rand.Rand, m model, s store.Store, hasAPI bool) (*removal.Plan, string) {
	// Deleting a child by name breaks its index, which is the user's affair and not modelled.
	var hasChild func(*item) bool
	hasChild = func(it *item) bool { return it.child || slices.ContainsFunc(m.attachedTo(it), hasChild) }
	if it, recursive := m[random.IntN(len(m)/2)], random.IntN(2) == 0; random.IntN(5) < 3 && !it.gone && !it.child && (!recursive || !hasChild(it)) {
		plan, err := removal.PlanDelete(t.Context(), s, []*oci.Manifest{it.Manifest}, removal.DeleteOptions{Recursive: recursive})
		rig.Must(t, err)
		m.remove(it, func(other *item) bool { return other != it && !recursive })
		return plan, fmt.Sprintf("deleting %s, recursive %t", it.name, recursive)
	}
	retention := removal.Retention{Keep: []*int{nil, new(0), new(1), new(2)}[random.IntN(4)]}
	olderThan := []time.Duration{0, 720 * time.Hour}[random.IntN(2)]
	if olderThan > 0 {
		retention.Selector.Before = now.Add(-olderThan)
	}
	plan, err := removal.PlanPrune(t.Context(), s, retention, now)
	rig.Must(t, err)
	findable := func(*item) bool { return true }
	if hasAPI {
		findable = m.findableByAPI()
	}
	m.prune(retention.Keep, olderThan, findable)
	return plan, fmt.Sprintf("pruning with %+v", retention)
}
