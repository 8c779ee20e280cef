//go:build unix

package e2e

import (
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/affix-oci/affix/test/rig"
)

func TestUntagAmongManyTags(t *testing.T) {
	t.Parallel()
	const tags = 120
	profiles := map[string]rig.Profile{}
	for name, backend := range racingBackends() {
		profiles[name] = rig.Profile{Backend: backend, Habit: func() rig.Habit { return rig.All() }}
	}
	// With these, every tag has to be looked up.
	risky := map[string]bool{"tag-takes-manifest": true, "lost-tag-drops": true, "only-moves-and-drops": true}
	for name := range risky {
		profiles[name] = rig.DeleteProfiles[name]
	}
	for name, profile := range profiles {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			p, sh := profile.Start(t), newShell(t)
			app, seeder := p.Host+"/app", &rig.Seeder{T: t, Store: p.Repository("app")}
			image := seeder.Put(rig.Artifact{Name: "image", Tag: "release"})
			signature := seeder.Put(rig.Artifact{Name: "signature", Subject: image})
			seeder.Manifest(image, "candidate")
			other := seeder.Put(rig.Artifact{Name: "other"})
			for i := range tags {
				seeder.Manifest(other, fmt.Sprint("v", i))
			}
			seeder.Commit()
			want, before := strings.TrimPrefix(sh.userTags(app), "candidate "), p.Count("")

			sh.affix("tag", "--delete", app+":candidate")
			if requests := p.Count("") - before; requests > 40 != risky[name] {
				t.Errorf("%d requests", requests)
			}
			equal(t, "tags", sh.userTags(app), want)
			sameSet(t, "attached", sh.discover(app+":release").digests(), string(signature.Digest))
		})
	}
}

func TestUntagOfATagThatHasLostItsManifest(t *testing.T) {
	t.Parallel()
	for name, habit := range map[string]rig.Habit{"by tag": rig.All(), "only by digest": rig.NoTagDeletes} {
		t.Run(name, func(t *testing.T) {
			p, sh := rig.Start(t, rig.Olareg(rig.NoAPI)), newShell(t)
			app := p.Host + "/app"
			sh.affix("push", app+":v1")
			lost := sh.digest("push", app+":lost", "-a", "k=v")
			p.SetHabits(habit, rig.On("^(GET|HEAD) .*/manifests/(lost|"+lost+")", rig.Refusal(http.StatusNotFound, "MANIFEST_UNKNOWN", "manifest unknown")))
			sh.try("repo", "prune", "-f", app).exits(6, "the tag lost cannot be read.*Hint: .*tag --delete")
			sh.affix("tag", "--delete", app+":lost")
			equal(t, "tags", sh.userTags(app), "v1")
			sh.affix("repo", "prune", "-f", app)
			sh.try("tag", "--delete", app+":lost").exits(3, "")
		})
	}
}

func TestAForcedDeleteOfAPlatformNamesTheTagsThatItBreaks(t *testing.T) {
	eachStore(t, func(_ *testing.T, sh *shell, at place) {
		platform := sh.digest(at.args("push", "@")...)
		sh.affix(at.args("manifest", "index", "create", "@:v1", platform)...)
		sh.affix(at.args("manifest", "index", "create", "@:all", "v1")...)
		sh.try(at.args("manifest", "delete", "@@"+platform)...).exits(2, "breaks 2 tags: all, v1.*This will delete")
		sh.try(at.args("manifest", "delete", "-f", "@@"+platform)...).exits(0, "Warning: .*breaks 2 tags: all, v1")
	})
}
