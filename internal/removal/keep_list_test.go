package removal

import (
	"strings"
	"testing"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/fault"
)

func TestKeepListReadsWhatKubectlPrints(t *testing.T) {
	d := digest.FromString("image")
	for _, text := range []string{
		"team/app:v1 @", "mirror.example:5000/cache/app:v1\r\ndocker-pullable://other@@\r\n", "app:v1@@", "\ufeffapp:v1\tdocker://@",
		`["registry.example/app:v1","x@@"]`, "'app:v1 <none> " + d.Encoded() + "'", "# running\n[::1]:5000/app:v1 @ # pinned",
	} {
		var list KeepList
		text = strings.NewReplacer("@@", "@"+string(d), "@", string(d)).Replace(text)
		if err := list.Add([]byte(text)); err != nil || !list.digests[d] || !list.hasTag("team/app", "v1") || !list.hasTag("", "v1") {
			t.Errorf("%q: %+v, %v", text, list, err)
		}
		if list.hasTag("team/my-app", "v1") || list.hasTag("team/app", "latest") {
			t.Errorf("%q protects too much", text)
		}
	}
	var list KeepList
	if err := list.Add([]byte("localhost:5000/app")); err != nil || !list.hasTag("app", "latest") {
		t.Errorf("a name without a tag: %+v, %v", list, err)
	}
}

func TestKeepListRefusesTheOutputOfAFailedCommand(t *testing.T) {
	for _, text := range []string{
		"", " \n", "''", "<none>", "No resources found in default namespace.", "error: You must be logged in to the server",
		"app@sha256:abc", "sha256:abc", "app:", "{.items[*].image}",
	} {
		if err := new(KeepList).Add([]byte(text)); !fault.Usage.Matches(err) {
			t.Errorf("%q: %v", text, err)
		}
	}
}
