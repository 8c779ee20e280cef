//go:build unix

package e2e

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/affix-oci/affix/internal/attachment"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/test/rig"
)

// These tests are about copies while other jobs write to the source or the target.

// cosigned stores an image under v1 that is the same in every repository, with a signature by signer under its cosign tag.
func (g gated) cosigned(signer string) (tag string, signature *oci.Manifest) {
	tag = attachment.CosignTags(g.image("shared", "v1").Digest)[0]
	return tag, g.container(signer, tag, "{}", "application/vnd.dev.cosign.simplesigning.v1+json", nil)
}

func TestASignatureThatARivalOverwritesIsMergedAgain(t *testing.T) {
	t.Parallel()
	for _, earlier := range []int{0, 1} {
		t.Run(fmt.Sprint(earlier, " signatures before"), func(t *testing.T) {
			t.Parallel()
			p, sh := rig.Start(t, rig.Olareg()), newShell(t)
			rival := gated{&rig.Seeder{T: t, Store: rig.Start(t, p.Behind).Repository("mirror")}}
			tag, _ := gated{&rig.Seeder{T: t, Store: p.Repository("app")}}.cosigned("ours")
			if earlier > 0 {
				rival.cosigned("earlier")
			}
			overwrite := rig.Rewrite(func(*http.Request, *httptest.ResponseRecorder) { rival.cosigned("rival") })
			p.SetHabits(rig.On("^PUT /v2/mirror/manifests/"+tag, rig.First(2, overwrite)))
			sh.affix("copy", "-r", p.Host+"/app:v1", p.Host+"/mirror:v1")
			equal(t, "signatures", len(decode[document](t, sh.affix("manifest", "fetch", p.Host+"/mirror:"+tag)).Layers), 2)
		})
	}
}

func TestATagThatMovesAfterTheListBringsItsSignature(t *testing.T) {
	t.Parallel()
	p, sh := rig.Start(t, rig.Olareg()), newShell(t)
	pipeline := gated{&rig.Seeder{T: t, Store: rig.Start(t, p.Behind).Repository("app")}}
	pipeline.image("old", "v1")
	var tag string
	p.SetHabits(before("^HEAD /v2/app/manifests/v1", func() { tag, _ = pipeline.cosigned("pipeline") }))
	sh.affix("sync", p.Host+"/app", p.Host+"/mirror")
	sameSet(t, "tags", strings.Fields(sh.affix("repo", "tags", p.Host+"/mirror")), "v1", tag)
}

func TestARetriedWriteKeepsTheSignatureOfARival(t *testing.T) {
	t.Parallel()
	p, sh := rig.Start(t, rig.Olareg()), newShell(t)
	rival := gated{&rig.Seeder{T: t, Store: rig.Start(t, p.Behind).Repository("mirror")}}
	tag, _ := gated{&rig.Seeder{T: t, Store: p.Repository("app")}}.cosigned("ours")
	p.SetHabits(rig.On("^PUT /v2/mirror/manifests/"+tag, rig.First(1, func(w http.ResponseWriter, _ *http.Request, _ http.Handler) {
		rival.cosigned("rival")
		w.WriteHeader(http.StatusServiceUnavailable)
	})))
	sh.affix("copy", "-r", p.Host+"/app:v1", p.Host+"/mirror:v1")
	equal(t, "signatures", len(decode[document](t, sh.affix("manifest", "fetch", p.Host+"/mirror:"+tag)).Layers), 2)
}

func TestACacheOfTagsIsNoRival(t *testing.T) {
	t.Parallel()
	p, sh := rig.Start(t, rig.Olareg()), newShell(t)
	tag, _ := gated{&rig.Seeder{T: t, Store: p.Repository("app")}}.cosigned("ours")
	_, cached := gated{&rig.Seeder{T: t, Store: p.Repository("mirror")}}.cosigned("earlier")
	p.SetHabits(rig.On("^(GET|HEAD) /v2/mirror/manifests/"+tag, func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		r.URL.Path = "/v2/mirror/manifests/" + string(cached.Digest)
		next.ServeHTTP(w, r)
	}))
	sh.try("copy", "-r", p.Host+"/app:v1", p.Host+"/mirror:v2").exits(0, "as a cache would")
	equal(t, "writes", p.Count("^PUT .*"+tag), 2)
}
