package removal

import (
	"slices"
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
		if err := list.Add(t.Context(), "in-use", []byte(text)); err != nil || !list.hasDigest(d) || !list.hasTag("team/app", "v1") || !list.hasTag("", "v1") {
			t.Errorf("%q: %+v, %v", text, list, err)
		}
		if list.hasTag("team/my-app", "v1") || list.hasTag("team/app", "latest") {
			t.Errorf("%q protects too much", text)
		}
	}
	var list KeepList
	if err := list.Add(t.Context(), "in-use", []byte("localhost:5000/app")); err != nil || !list.hasTag("app", "latest") {
		t.Errorf("a name without a tag: %+v, %v", list, err)
	}
}

func TestKeepListRefusesTheOutputOfAFailedCommand(t *testing.T) {
	for _, text := range []string{
		"", " \n", "''", "<none>", "No resources found in default namespace.", "error: You must be logged in to the server",
		"app@sha256:abc", "sha256:abc", "app:", "{.items[*].image}", "Unauthorized", "# app:v1", `{"items":[]}`,
	} {
		if err := new(KeepList).Add(t.Context(), "in-use", []byte(text)); !fault.Usage.Matches(err) {
			t.Errorf("%q: %v", text, err)
		}
	}
}

func TestKeepListReadsWidely(t *testing.T) {
	d := digest.FromString("image")
	for text, want := range map[string]string{
		"pr-1\nPR-2":                       "pr-1 PR-2",
		"app":                              "latest",
		"latest":                           "latest",
		"other:pr-1 other":                 "",
		"app:pr-12":                        "pr-12",
		d.Encoded()[:12]:                   "image",
		string(d)[:19]:                     "image",
		"app@" + string(d)[:19]:            "image",
		strings.ToUpper(string(d)):         "image",
		"image: ${HOST}/app:pr-1":          "pr-1",
		"image: $HOST/other:pr-1":          "",
		"image: ${HOST:-h:5000/a}/app":     "latest",
		"image: $CI_REGISTRY_IMAGE:pr-12":  "pr-12",
		"image: h/${NAME}@" + string(d):    "image",
		"app:<none>":                       "latest",
		"app:pr-1#x app:pr-12":             "pr-1 pr-12",
		"other:v1 #{{image}}# app:pr-12":   "pr-12",
		"other:v1 # pr-12, since May!":     "pr-12",
		"app:PR-2app:pr-12":                "pr-1 pr-12 PR-2",
		"h:5000/app:PR-2h:5000/other:v1":   "PR-2",
		"h/app:PR-2ghcr.io/other":          "PR-2",
		"h/other:v1h/apph/other:v2":        "latest",
		"x@" + string(d) + "cafe/app:PR-2": "PR-2 image",
		"x@" + string(d) + "cafe":          "image",
		"docker://app:PR-2docker-pullable://x@" + string(d):          "PR-2 image",
		`{"containers": [{"image": "app:PR-2"}, {"image": "$BAD"}]}`: "PR-2",
	} {
		var list KeepList
		err := list.Add(t.Context(), "in-use", []byte(text))
		got := slices.DeleteFunc(strings.Fields("latest pr-1 pr-12 PR-2"), func(tag string) bool { return !list.hasTag("team/app", tag) })
		if list.hasDigest(d) {
			got = append(got, "image")
		}
		if err != nil || strings.Join(got, " ") != want {
			t.Errorf("%q protects %q: %v", text, got, err)
		}
	}
}

func TestKeepListCountsWhatMatches(t *testing.T) {
	var list KeepList
	for _, file := range []string{"app:v1 app:v1 other:v1 # app:v1", "other:v2"} {
		if err := list.Add(t.Context(), file[:3], []byte(file)); err != nil {
			t.Fatal(err)
		}
	}
	list.hasTag("app", "v1")
	if got := list.Matches(); !slices.Equal(got, []Matches{{"app", 2, 1}, {"oth", 1, 0}}) {
		t.Fatal(got)
	}
}

func TestKeepListCountsAMatchInAnotherColumn(t *testing.T) {
	var list KeepList
	if err := list.Add(t.Context(), "pods", []byte("NAME   IMAGE     INIT\nweb    nginx:1   app:v1\n")); err != nil {
		t.Fatal(err)
	}
	list.hasTag("app", "v1")
	if got := list.Matches(); !slices.Equal(got, []Matches{{"pods", 2, 1}}) {
		t.Fatal(got)
	}
}
