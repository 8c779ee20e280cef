//go:build unix

package e2e

import (
	"fmt"
	"testing"

	"github.com/affix-oci/affix/internal/attachment"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/test/rig"
)

func TestAnIndexHasWhatEachOfItsPlatformsHas(t *testing.T) {
	t.Parallel()
	p, sh := rig.Start(t, rig.Olareg()), newShell(t)
	s := &rig.Seeder{T: t, Store: p.Repository("app")}
	platform := func(name string, types ...string) *oci.Manifest {
		m := s.Put(rig.Artifact{Name: name})
		for _, artifactType := range types {
			s.Put(rig.Artifact{Name: name, Type: artifactType, Subject: m})
		}
		return m
	}
	const scan = "application/sarif+json"
	first, second, byTag := platform("first", rig.SBOM, scan, notation, "a/b"), platform("second", rig.SBOM, scan, notation, "a/b"), platform("by tag")
	s.Put(rig.Artifact{Name: "sbom", Tag: attachment.CosignTags(byTag.Digest)[2]})
	each := s.Index("each", first, second)
	s.Index("nested", each, byTag)
	s.Index("short", first, platform("bare"))
	s.Index("empty")
	s.Commit()

	for i, c := range []struct {
		tag, required string
		code          int
	}{
		{"each", "sbom", 0}, {"each", "scan", 0}, {"each", rig.SBOM, 0}, {"nested", "sbom", 0},
		{"each", "signature", 6}, {"each", notation, 6}, {"each", "a/b", 6}, {"each", "vex", 6},
		{"nested", "scan", 6}, {"short", "sbom", 6}, {"empty", "sbom", 6},
	} {
		image, target, flag := p.Host+"/app:"+c.tag, fmt.Sprint(p.Host, "/to", i, ":v1"), "--require="+c.required
		sh.try("discover", image, flag).exits(c.code, "")
		sh.try("copy", "-r", image, target, flag).exits(c.code, "")
		if c.code == 0 {
			sh.affix("discover", target, flag)
		}
	}
	sh.affix("copy", "-r", p.Host+"/app:each", p.Host+"/to:v1", "--require=sbom", "--children")
	sh.try("copy", "-r", p.Host+"/app:each", p.Host+"/to:v1", "--require=sbom", "--annotation=absent").exits(2, "would leave out")
}
