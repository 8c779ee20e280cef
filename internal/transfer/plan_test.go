package transfer_test

import (
	"fmt"
	"slices"
	"testing"

	"github.com/affix-oci/affix/internal/attachment"
	"github.com/affix-oci/affix/internal/graph"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/store"
	"github.com/affix-oci/affix/internal/store/layout"
	"github.com/affix-oci/affix/internal/store/split"
	"github.com/affix-oci/affix/internal/transfer"
	"github.com/affix-oci/affix/test/rig"
)

func newSeeder(t *testing.T) *rig.Seeder {
	return &rig.Seeder{T: t, Store: rig.Layout(t, t.TempDir(), layout.ByEntry)}
}

func tagged(m *oci.Manifest, tags ...string) transfer.Root {
	return transfer.Root{Root: graph.Root{Descriptor: m.Descriptor}, Tags: tags}
}

func planOf(t *testing.T, from *rig.Seeder, to store.Target, opts transfer.Options, roots ...transfer.Root) (*transfer.Copier, *transfer.Plan) {
	t.Helper()
	from.Commit()
	c := transfer.NewCopier(from.Store, to, opts)
	plan := c.Plan(t.Context(), c.NewView(), roots)
	for _, root := range plan.Roots {
		rig.Must(t, root.Err)
	}
	return c, plan
}

func steps(p *transfer.Plan) string {
	return fmt.Sprintf("%d marks, %d blobs, %d manifests, %d listings, %d tags", len(p.Marks), len(p.Blobs), len(p.Manifests), len(p.Listings), len(p.Tags))
}

const noSteps = "0 marks, 0 blobs, 0 manifests, 0 listings, 0 tags"

func TestAPlanIsEmptyOnceItIsApplied(t *testing.T) {
	for want, open := range map[string]func() store.Store{
		"0 marks, 9 blobs, 9 manifests, 6 listings, 1 tags": func() store.Store { return newSeeder(t).Store },
		// Both sides need the empty config.
		"3 marks, 10 blobs, 9 manifests, 6 listings, 1 tags": func() store.Store { return split.New(newSeeder(t).Store, newSeeder(t).Store, "a", "b") },
	} {
		from, to, opts := newSeeder(t), open(), transfer.Options{Recursive: true}
		root := tagged(from.Release("v1", 2, 1), "v1")
		c, plan := planOf(t, from, to, opts, root)
		if tags, _ := to.Tags(t.Context(), ""); steps(plan) != want || len(tags) > 0 {
			t.Fatalf("planned %s, want %s; the target has %v", steps(plan), want, tags)
		}
		estimated := transfer.NewCopier(from.Store, to, opts).Estimate(t.Context(), plan)
		applied := c.Apply(t.Context(), plan)
		rig.Must(t, applied[0].Err)
		if fmt.Sprint(estimated) != fmt.Sprint(applied) || applied[0].Attachments != 6 {
			t.Errorf("estimated %+v, and applied %+v", estimated, applied)
		}
		if _, again := planOf(t, from, to, opts, root); steps(again) != noSteps {
			t.Errorf("the repeat has %s", steps(again))
		}
	}
}

func TestAPlanOrdersItsWrites(t *testing.T) {
	from := newSeeder(t)
	child := from.Put(rig.Artifact{Name: "child"})
	index := from.Index("", child)
	sbom, signatureTag := from.Put(rig.Artifact{Name: "sbom", Subject: index}), attachment.CosignTags(index.Digest)[0]
	from.Put(rig.Artifact{Name: "signature", Tag: signatureTag})
	_, plan := planOf(t, from, newSeeder(t).Store, transfer.Options{Recursive: true}, tagged(index, "index"), tagged(child, "child"))
	rounds := map[string]int{}
	for _, m := range plan.Manifests {
		rounds[string(m.Digest)] = m.Round
	}
	for _, move := range plan.Tags {
		rounds[move.Tag] = move.Round
	}
	for _, order := range [][]string{{string(child.Digest), string(index.Digest), string(sbom.Digest)}, {signatureTag, "child", "index"}} {
		for want, name := range order {
			if round, planned := rounds[name]; !planned || round != want {
				t.Errorf("%s is in round %d, want %d", name, round, want)
			}
		}
	}
}

func TestAPlanSaysWhatItLeavesOut(t *testing.T) {
	from, to := newSeeder(t), newSeeder(t)
	image := from.Put(rig.Artifact{Name: "image"})
	from.Put(rig.Artifact{Name: "sbom", Type: rig.SBOM, Subject: image})
	note, unknown := from.Put(rig.Artifact{Name: "note", Subject: image}), oci.ReferrersTag(image.Digest)+".metadata"
	from.Put(rig.Artifact{Name: "metadata", Tag: unknown})
	to.Put(rig.Artifact{Name: "theirs", Tag: "taken"})
	to.Commit()
	opts := transfer.Options{Recursive: true, NoClobber: true, Selector: graph.Selector{Types: []string{rig.SBOM}}}
	_, plan := planOf(t, from, to.Store, opts, tagged(image, "v1", "taken"))
	var got []string
	for _, o := range plan.LeftOut {
		got = append(got, fmt.Sprintf("%s %s%s", o.Reason, o.Digest, o.Tag))
	}
	if want := []string{"excluded taken", "excluded " + string(note.Digest), "unknown-tag " + unknown}; !slices.Equal(got, want) {
		t.Fatalf("got  %q\nwant %q", got, want)
	}
}

func TestApplyKeepsWhatAnotherWriterHasAddedSinceThePlan(t *testing.T) {
	from, to := newSeeder(t), newSeeder(t)
	image := from.Put(rig.Artifact{Name: "image"})
	signatureTag := attachment.CosignTags(image.Digest)[0]
	from.Put(rig.Artifact{Name: "our signature", Tag: signatureTag})
	c, plan := planOf(t, from, to.Store, transfer.Options{Recursive: true, NoClobber: true}, tagged(image, "v1"))
	to.Put(rig.Artifact{Name: "their signature", Tag: signatureTag})
	theirs := to.Put(rig.Artifact{Name: "their image", Tag: "v1"})
	to.Commit()
	results := c.Apply(t.Context(), plan)
	rig.Must(t, results[0].Err)
	merged, err := to.Store.Manifest(t.Context(), signatureTag)
	rig.Must(t, err)
	if now, _ := to.Store.Resolve(t.Context(), "v1"); now.Digest != theirs.Digest || len(merged.Layers) != 2 || !slices.Equal(results[0].Kept, []string{"v1"}) {
		t.Fatalf("v1 is %s, the signatures are %d, and the result is %+v", now.Digest, len(merged.Layers), results)
	}
}
