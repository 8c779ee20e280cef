package layout_test

import (
	"context"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/affix-oci/affix/internal/store/layout"
	"github.com/affix-oci/affix/test/rig"
)

func TestACommitThatFailsDropsItsChanges(t *testing.T) {
	for _, damaged := range []bool{false, true} {
		dir := t.TempDir()
		seeder := &rig.Seeder{T: t, Store: rig.Layout(t, dir, layout.ByEntry)}
		seeder.Put(rig.Artifact{Name: "failed", Tag: "failed"})
		file := filepath.Join(dir, "index.json")
		index, err := os.ReadFile(file)
		rig.Must(t, err)
		ctx, cancel := context.WithCancel(t.Context())
		if damaged {
			rig.Must(t, os.WriteFile(file, []byte("{"), 0o666))
		} else {
			cancel()
		}
		if seeder.Store.Commit(ctx) == nil {
			t.Fatal("the commit has not failed")
		}
		cancel()
		rig.Must(t, os.WriteFile(file, index, 0o666))
		seeder.Put(rig.Artifact{Name: "later", Tag: "later"})
		seeder.Commit()
		if tags, err := seeder.Store.Tags(t.Context(), ""); !slices.Equal(tags, []string{"later"}) {
			t.Errorf("damaged %t: %v, %v", damaged, tags, err)
		}
	}
}
