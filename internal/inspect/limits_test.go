package inspect_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/graph"
	"github.com/affix-oci/affix/internal/inspect"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/store/layout"
	"github.com/affix-oci/affix/internal/transfer"
	"github.com/affix-oci/affix/test/rig"
)

func newSeeder(t *testing.T) *rig.Seeder {
	return &rig.Seeder{T: t, Store: rig.Layout(t, t.TempDir(), layout.ByEntry)}
}

func TestAnIndexThatListsItsOwnSubject(t *testing.T) {
	from, to := newSeeder(t), newSeeder(t)
	subject := from.Put(rig.Artifact{Name: "subject", Tag: "v1"})
	doc := oci.NewIndex([]oci.Descriptor{subject.Descriptor})
	doc.Subject = &subject.Descriptor
	index, err := oci.Encode(doc)
	rig.Must(t, err)
	from.Manifest(index, "")
	from.Commit()

	c := transfer.NewCopier(from.Store, to.Store, transfer.Options{Recursive: true})
	err = c.Copy(t.Context(), c.NewView(), []transfer.Root{{Root: graph.RootOf(subject), Tags: []string{"v1"}}})[0].Err
	rig.Must(t, err)
	tree, err := inspect.Discover(t.Context(), to.Store, "v1", inspect.DiscoverOptions{Children: true})
	rig.Must(t, err)
	if again := tree.Referrers[0].Children[0]; again.Digest != subject.Digest || len(again.Referrers) > 0 {
		t.Fatalf("%+v", again)
	}
}

func TestLimitsOfAWalk(t *testing.T) {
	seeder := newSeeder(t)
	chain := seeder.Put(rig.Artifact{Name: "chain", Tag: "deep"})
	for i := range 110 {
		chain = seeder.Put(rig.Artifact{Name: fmt.Sprint(i), Subject: chain})
	}
	// A few indexes that each list the next twice unfold to an endless tree.
	doubling := seeder.Put(rig.Artifact{Name: "leaf"})
	for range 60 {
		doubling = seeder.Index("wide", doubling, doubling)
	}
	seeder.Commit()
	for tag, want := range map[string]string{"deep": "deeper than the limit of 100", "wide": "limit of 200000 manifests"} {
		if _, err := inspect.Discover(t.Context(), seeder.Store, tag, inspect.DiscoverOptions{Children: true}); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: %v", tag, err)
		}
	}
}

func TestAGateJudgesANestedIndexOnce(t *testing.T) {
	seeder := newSeeder(t)
	doubling := seeder.Put(rig.Artifact{Name: "leaf"})
	for range 60 {
		doubling = seeder.Index("wide", doubling, doubling)
	}
	seeder.Commit()
	tree, err := inspect.Discover(t.Context(), seeder.Store, "wide", inspect.DiscoverOptions{Require: []string{rig.SBOM}})
	rig.Must(t, err)
	if !fault.Check.Matches(tree.Unmet()) {
		t.Fatal("the gate has passed")
	}
	rows, err := inspect.DiscoverTags(t.Context(), seeder.Store, func(tags []string) []string { return tags }, inspect.DiscoverOptions{})
	if err != nil || len(rows) != 1 || len(rows[0].Attested) > 0 {
		t.Fatal(rows, err)
	}
}
