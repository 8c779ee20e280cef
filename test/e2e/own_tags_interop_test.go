//go:build interop && unix

package e2e

import (
	"context"
	"fmt"
	"testing"

	"github.com/affix-oci/affix/internal/parallel"
	"github.com/affix-oci/affix/test/rig"
)

// The repository has more tags than a page, and they sort before the own tags.
func TestOwnTagsBesideOrasInALargeRepository(t *testing.T) {
	t.Parallel()
	for _, name := range []string{"distribution-2", "distribution-3"} {
		t.Run(name, func(t *testing.T) {
			p := rig.Start(t, backends[name])
			app, repo := newImage(t, p), p.Repository("app")
			m, err := repo.Manifest(t.Context(), "v1")
			rig.Must(t, err)
			rig.Must(t, parallel.Limited(t.Context(), 8, parallel.Indexes(1100), func(ctx context.Context, i int) error {
				return repo.PutManifest(ctx, m, fmt.Sprint("build-", i))
			}))
			byOras := func(name string) string {
				return app.exec("oras", "attach", app.repo+":v1", "--artifact-type=a/b", "-a", "name="+name, printDigest).ok()
			}
			want := []string{byOras("before")}
			finish := app.stall(tagReferrers)
			want = append(want, byOras("meanwhile"), app.attach("follows suit"), finish().ok())
			sameSet(t, "listed", listReferrers(app.shell, app.repo+":v1"), want...)

			app.exec("oras", "manifest", "delete", "-f", app.repo+"@"+want[2]).ok()
			app.overwrite()
			p.SetHabits()
			sameSet(t, "shown", app.shown(), want[0], want[1], want[3])
			if lists := p.Count("/tags/list"); lists > 1+3+1 {
				t.Errorf("%d lists of tags for four subjects", lists)
			}
		})
	}
}
