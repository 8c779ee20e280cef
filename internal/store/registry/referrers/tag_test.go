package referrers

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/oci"
)

type protocol func(*client, Edit) error

func withReadBack(c *client, edit Edit) error {
	w := NewWriter(0)
	w.jitter = c.jitter
	return w.Apply(context.Background(), c, edit)
}

// withoutReadBack is the same writer, stopped after its first write.
func withoutReadBack(c *client, edit Edit) error {
	r := NewWriter(0).newRun(c, edit)
	_, err := r.step(context.Background())
	return err
}

func entry(name string, i int) oci.Descriptor {
	return oci.Descriptor{Digest: digest.FromString(fmt.Sprint(name, i))}
}

// simulate lets writers attach and delete at about the same time, and returns what went wrong.
func simulate(t *testing.T, seed uint64, apply protocol) (faults []string) {
	synctest.Test(t, func(*testing.T) {
		random := rand.New(rand.NewPCG(seed, 0))
		reg := newRegistry()
		reg.validates, reg.conditional = random.IntN(2) == 0, random.IntN(8) == 0
		var existing []oci.Descriptor
		for i := range random.IntN(6) {
			existing = append(existing, entry("old", i))
			reg.manifests[existing[i].Digest] = true
		}
		if len(existing) > 0 {
			reg.tag = Index{Digest: digest.FromString("first"), Entries: existing}
		}
		spread := []time.Duration{time.Millisecond, 100 * time.Millisecond, time.Second}[random.IntN(3)]
		var group sync.WaitGroup
		for i := range 2 + random.IntN(31) {
			c := &client{registry: reg, random: rand.New(rand.NewPCG(seed, uint64(i+1)))}
			edit, manifest := Edit{Add: []oci.Descriptor{entry("new", i)}}, entry("new", i).Digest
			if i < len(existing) && random.IntN(3) > 0 {
				edit, manifest = Edit{Remove: []digest.Digest{existing[i].Digest}, Tidy: true}, existing[i].Digest
			}
			group.Go(func() {
				time.Sleep(c.jitter(spread))
				_ = c.roundTrip(func() { reg.manifests[manifest] = len(edit.Add) > 0 })
				if err := apply(c, edit); err != nil {
					_ = c.roundTrip(func() { faults = append(faults, err.Error()) })
				}
			})
		}
		group.Wait()
		for d, exists := range reg.manifests {
			if listed := oci.Lists(reg.tag.Entries, d); listed != exists {
				faults = append(faults, fmt.Sprintf("%s: exists %t, listed %t", oci.Short(d), exists, listed))
			}
		}
		// Where the tag never rests, a writer may leave before its own index is superseded.
		delete(reg.indexes, reg.tag.Digest)
		if len(reg.indexes) > 1 {
			faults = append(faults, fmt.Sprintf("%d superseded indexes remain", len(reg.indexes)))
		}
	})
	return faults
}

func TestNoInterleavingLosesAnEntry(t *testing.T) {
	for seed := range uint64(400) {
		if faults := simulate(t, seed, withReadBack); len(faults) > 0 {
			t.Errorf("seed %d: %v", seed, faults)
		}
	}
}

// This shows that the simulation can tell.
func TestEntriesAreLostWithoutReadBack(t *testing.T) {
	losing := 0
	for seed := range uint64(100) {
		if slices.ContainsFunc(simulate(t, seed, withoutReadBack), func(fault string) bool { return strings.HasSuffix(fault, "exists true, listed false") }) {
			losing++
		}
	}
	if losing < 50 {
		t.Fatalf("only %d of 100 runs lost an entry", losing)
	}
}

// The stated bound: a writer that stalls beyond the wait overwrites others, and a longer wait covers it.
func TestALongerWaitCoversAStalledWriter(t *testing.T) {
	for wait, wantListed := range map[time.Duration]bool{0: false, 3 * time.Second: true} {
		synctest.Test(t, func(t *testing.T) {
			reg := newRegistry()
			var group sync.WaitGroup
			for i, stall := range []time.Duration{0, 2 * time.Second} {
				reg.manifests[entry("", i).Digest] = true
				c := &client{registry: reg, random: rand.New(rand.NewPCG(1, uint64(i))), stall: stall}
				group.Go(func() {
					time.Sleep(time.Duration(1-i) * time.Second)
					if err := NewWriter(wait).Apply(t.Context(), c, Edit{Add: []oci.Descriptor{entry("", i)}}); err != nil {
						t.Error(err)
					}
				})
			}
			group.Wait()
			if listed := oci.Lists(reg.tag.Entries, entry("", 0).Digest); listed != wantListed {
				t.Errorf("with a wait of %s: listed is %t", wait, listed)
			}
		})
	}
}

// sabotaged is a tag that another client empties after every write.
type sabotaged struct{ *client }

func (s sabotaged) Write(ctx context.Context, _ []oci.Descriptor, over Index) (digest.Digest, error) {
	_, err := s.client.Write(ctx, nil, over)
	return digest.FromString("overwritten"), err
}

func TestAWriterThatCannotConfirmFails(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := &client{registry: newRegistry(), random: rand.New(rand.NewPCG(1, 1))}
		err := NewWriter(0).Apply(t.Context(), sabotaged{c}, Edit{Add: []oci.Descriptor{entry("", 0)}})
		if !errors.Is(err, ErrUnconfirmed) {
			t.Fatal(err)
		}
	})
}

func TestARequiredManifestThatIsGoneFails(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := &client{registry: newRegistry(), random: rand.New(rand.NewPCG(1, 1))}
		c.validates = true
		for _, required := range []bool{true, false} {
			err := NewWriter(0).Apply(t.Context(), c, Edit{Add: []oci.Descriptor{entry("", 0)}, Required: required})
			if (err != nil) != required {
				t.Errorf("required %t: %v", required, err)
			}
		}
	})
}

// restoring is a tag to which another client writes the old digest just before that is deleted.
type restoring struct {
	*client
	old Index
}

func (r restoring) Delete(ctx context.Context, index digest.Digest) error {
	if index == r.old.Digest {
		_ = r.roundTrip(func() { r.tag = r.old })
	}
	return r.client.Delete(ctx, index)
}

func TestCleaningUpCannotTakeTheTag(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := &client{registry: newRegistry(), random: rand.New(rand.NewPCG(1, 1))}
		c.tag = Index{Digest: digest.FromString("first"), Entries: []oci.Descriptor{entry("", 0)}}
		c.manifests[entry("", 0).Digest], c.manifests[entry("", 1).Digest] = true, true
		err := NewWriter(0).Apply(t.Context(), restoring{c, c.tag}, Edit{Add: []oci.Descriptor{entry("", 1)}})
		if err != nil || len(c.tag.Entries) != 2 {
			t.Fatalf("%d entries, %v", len(c.tag.Entries), err)
		}
	})
}

func TestOnlyAStallIsWarnedOf(t *testing.T) {
	for name, c := range map[string]struct {
		distance, stall, usualPut, wait time.Duration
		warns                           bool
	}{
		"near":                    {},
		"slow and steady":         {distance: 3 * time.Second},
		"slow to take any write":  {stall: 2 * time.Second, usualPut: 2 * time.Second},
		"stalled":                 {stall: 2 * time.Second, warns: true},
		"stalled on a slow link":  {distance: time.Second, stall: 5 * time.Second, warns: true},
		"stalled within the wait": {stall: 2 * time.Second, wait: 3 * time.Second},
	} {
		synctest.Test(t, func(t *testing.T) {
			writer, warned := NewWriter(c.wait), false
			writer.usualPut, writer.stalled = c.usualPut, func(time.Duration) { warned = true }
			tag := &client{registry: newRegistry(), random: rand.New(rand.NewPCG(1, 1)), stall: c.stall, distance: c.distance}
			if err := writer.Apply(t.Context(), tag, Edit{Add: []oci.Descriptor{entry("", 0)}}); err != nil || warned != c.warns {
				t.Errorf("%s: warned %t, %v", name, warned, err)
			}
		})
	}
}
