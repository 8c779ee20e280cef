//go:build unix

package e2e

import (
	"testing"

	"github.com/affix-oci/affix/test/rig"
)

func TestTwoMirrorsThatShareTheirAttachments(t *testing.T) {
	t.Parallel()
	p, sh := rig.Start(t, rig.Olareg()), newShell(t)
	signature := seedSigned(t, p.Repository("app"), 1)[0]
	app, apart := p.Host+"/app", "--to-referrers-repo="+p.Host+"/attached"
	one, two, three := p.Host+"/one", p.Host+"/two", p.Host+"/three"
	equal(t, "the first", sh.sync(0, app, one, apart).statuses(), "v0=copied")
	sh.affix("copy", app+":v0", two+":v0")
	equal(t, "without its mark", sh.sync(6, app, two, apart, "--check").statuses(), "v0=incomplete")
	equal(t, "the second", sh.sync(0, app, two, apart).statuses(), "v0=copied")
	equal(t, "a repeat", sh.sync(0, app, two, apart).statuses(), "")
	equal(t, "the check", sh.sync(0, app, two, apart, "--check").statuses(), "")
	sh.affix("copy", "-r", app+":v0", three+":v0", apart)

	sh.affix("push", one+":other")
	sh.affix("push", two+":other")
	sh.affix("manifest", "delete", "-f", one+":v0")
	sh.affix("manifest", "delete", "-f", two+":v0")
	sh.affix("repo", "prune", "-f", p.Host+"/attached", "--subjects-repo", one, "--subjects-repo", two)
	sameSet(t, "what the third still needs", sh.discover(three+":v0", "--referrers-repo", p.Host+"/attached").digests(), string(signature.Digest))
}
