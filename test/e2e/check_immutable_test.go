//go:build unix

package e2e

import (
	"net/http"
	"strings"
	"testing"

	"github.com/affix-oci/affix/test/rig"
)

func TestFixGoesOnPastAnImmutableTag(t *testing.T) {
	t.Parallel()
	p, sh := rig.Start(t, rig.Olareg(rig.NoAPI)), newShell(t)
	signatures := seedSigned(t, p.Repository("app"), 3)
	for _, signature := range signatures {
		request, err := http.NewRequestWithContext(t.Context(), http.MethodDelete, "http://"+p.Host+"/v2/app/manifests/"+string(signature.Digest), nil)
		rig.Must(t, err)
		answer, err := http.DefaultClient.Do(request)
		rig.Must(t, err)
		rig.Must(t, answer.Body.Close())
	}
	frozen := signatures[0].Subject.Digest
	p.SetHabits(rig.On("^PUT .*/manifests/"+tagOf(string(frozen)), rig.Refusal(http.StatusPreconditionFailed, "PRECONDITION", "the tag is immutable")),
		rig.On("^DELETE ", rig.Refusal(http.StatusMethodNotAllowed, "UNSUPPORTED", "no deletes")))
	got := sh.try("repo", "check", "--fix", p.Host+"/app")
	got.exits(5, string(frozen)+".*immutable")
	equal(t, "fixed", strings.Count(got.stdout, "Fixed stale-entry"), 2)
	equal(t, "left", strings.Count(got.stdout, "Found stale-entry "+string(signatures[0].Digest)), 1)
	sh.try("repo", "check", p.Host+"/app").exits(6, "1 problem")
}
