package mirror

import (
	"maps"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/Masterminds/semver/v3"
	"github.com/opencontainers/go-digest"
)

// targetsOf reads images that are parted by spaces, each as its tags with commas between them.
func targetsOf(images string) map[string]digest.Digest {
	targets := map[string]digest.Digest{}
	for image := range strings.FieldsSeq(images) {
		for tag := range strings.SplitSeq(image, ",") {
			targets[tag] = digest.FromString(image)
		}
	}
	return targets
}

func TestARangeTakesOnlyWhatIsSurelyInIt(t *testing.T) {
	for _, c := range []struct{ wanted, images, want string }{
		{"<3.21", "3.20.1,3.20 3.22.0,3.22,3", "3.20 3.20.1"},
		{"<3.21", "3.20.1,3.20,3 3.22.0", "3 3.20 3.20.1"},
		{"<3.21", "3 v3 3.20 v2", "3.20 v2"},
		{"<3.20.5", "3.20 3.20.4 3.19", "3.19 3.20.4"},
		{"<3.20.5", "3.20,3.20.9 3.19", "3.19"},
		{"<3.21-0", "3-alpine,3.22.0-alpine 3.20-alpine,3.20.1-alpine", "3.20-alpine 3.20.1-alpine"},
		{">=1", "1.0.0 4512 20200101 2020.01.05 1700000000 2", "1.0.0"},
		{">=1", "4512 4513 20200101", ""},
		{"<2024.6", "2024.01.05 2024.07.01", "2024.01.05"},
		{"<2", "h.example/app:1.0.0 h.example/app:2.0.0", "h.example/app:1.0.0"},
	} {
		wanted, err := semver.NewConstraint(c.wanted)
		if err != nil {
			t.Fatal(err)
		}
		filter, targets := Filter{Semver: wanted}, targetsOf(c.images)
		chosen := filter.ForDelete(targets)
		if got := strings.Join(chosen, " "); got != c.want {
			t.Errorf("%s of %s: %s", c.wanted, c.images, got)
		}
		maps.DeleteFunc(targets, func(tag string, _ digest.Digest) bool { return slices.Contains(chosen, tag) })
		if again := filter.ForDelete(targets); len(again) > 0 {
			t.Errorf("%s of %s, the next night: %s", c.wanted, c.images, again)
		}
	}
}

func TestAnExcludeThatWasWrittenForAnotherTool(t *testing.T) {
	for _, c := range []struct{ exclude, tags, advice string }{
		{"v[0-9]*", "v1.0.0 pr-1", "v[0-9].*"},
		{"v[0-9]*", "v1 v1.0.0", "v[0-9].*"},
		{"v?.?", "v1.2", `v.\..`},
		{"'v.*'", "v1", "v.*"},
		{`"v[0-9]*"`, "v1.0", "v[0-9].*"},
		{"/^v.*/", "v1", "^v.*"},
		{"^release-", "release-1", "release-.*"},
		{"rel|hot", "hotfix-1", "(rel|hot).*"},
		{"-prod$", "v1-prod", ".*-prod"},
		{"-rc", "v1-rc1", ".*-rc.*"},
		{"^release-", "h.example/app:release-1", "release-.*"},
		{"latest|release-*", "latest release-1", "release-.*"},
		{"(latest|v*)", "latest v1.0", "v.*"},
		{"^(latest|release-)", "latest release-1", "release-.*"},
		{"^latest$|^v", "latest v1.0", "v.*"},
		{`latest\|v.*`, "latest v1.0", "latest|v.*"},
		{"h.example:5000/app:latest", "latest pr-1", "latest"},
		{"main|app:v.*", "main v1", "v.*"},
		{"app:v*", "v1", "v.*"},
		{"prod", "app-prod", ".*[-_.]prod([-_.].*)?"},
		{"prod", "app-prod-1", ".*[-_.]prod([-_.].*)?"},
		{"LATEST", "latest pr-1", "(?i)LATEST"},
		{"(?i)V*", "v1.0", "(?i)V.*"},
		{"(?i)^REL", "release-1", "(?i)REL.*"},
		{"RC1", "RC1 rc1", ""},
		{"prod", "prod app-prod", ""},
		{"^prod$", "app-prod", ""},
		{"main", "pr-domain", ""},
		{"h.example/app:v1", "h.example/app:v1 h.example/other:v1", ""},
		{"(?:rc)?[[:digit:]]", "pr-1", ""},
		{"(main|dev)-[0-9]+|v.*", "main-1 fix-1", ""},
		{`v1(-rc|-beta)?|(?i)main|`, "v1 pr-1", ""},
		{"v[0-9]*", "pr-1", ""},
		{"v[0-9.]*", "v1.0 v1.0-rc1", ""},
		{"v[0-9]*", "v1 v22", ""},
		{"v1.*", "v1.0 v10 v2", ""},
		{"main", "main main-1", ""},
		{"^main$", "main-1", ""},
		{"v1.*", "h.example/app:v1.0", ""},
	} {
		pattern, err := WholeTag(c.exclude)
		if err != nil {
			t.Fatal(err)
		}
		filter := Filter{Exclude: []*regexp.Regexp{pattern}}
		err = filter.CheckExcludes(strings.Fields(c.tags), filter.ForDelete(targetsOf(c.tags)))
		if (err == nil) != (c.advice == "") || err != nil && !strings.Contains(err.Error(), "write --exclude '"+c.advice+"'") {
			t.Errorf("%s on %s: %v", c.exclude, c.tags, err)
		}
	}
}

func TestAnExcludeTakesNoDigest(t *testing.T) {
	pattern, err := WholeTag("latest|app@" + digest.FromString("image").String())
	if err != nil {
		t.Fatal(err)
	}
	filter := Filter{Exclude: []*regexp.Regexp{pattern}}
	if err := filter.CheckExcludes([]string{"latest", "v1"}, []string{"v1"}); err == nil || !strings.Contains(err.Error(), "takes no digest") {
		t.Error(err)
	}
}

func TestAFlavourIsComparedByWhatStandsBeforeIt(t *testing.T) {
	const tags = "1.26.0-alpine 1.27-alpine 1.27.3 1.27.3-alpine 1.27.3-perl-alpine 1.28.0-alpine 1.28.0-bookworm 1.28.0-rc1-alpine alpine stable-alpine"
	for _, c := range []struct {
		versions          string
		newest            int
		copied, forDelete string
	}{
		{">=1.27 <1.28", 0, "1.27-alpine 1.27.3-alpine", "1.27-alpine 1.27.3-alpine"},
		{"<1.27.2", 0, "1.26.0-alpine 1.27-alpine", "1.26.0-alpine"},
		{">=1.28-0", 1, "1.28.0-alpine", "1.28.0-alpine 1.28.0-rc1-alpine"},
	} {
		wanted, err := semver.NewConstraint(c.versions)
		filter := Filter{Semver: wanted, Suffix: "-alpine", Newest: c.newest}
		copied, forDelete := strings.Join(filter.Apply(strings.Fields(tags)), " "), strings.Join(filter.ForDelete(targetsOf(tags)), " ")
		if err != nil || copied != c.copied || forDelete != c.forDelete {
			t.Errorf("%s: copies %q, and deletes %q: %v", c.versions, copied, forDelete, err)
		}
	}
	if got := (Filter{Suffix: "-bookworm"}).Apply(strings.Fields(tags)); len(got) != 1 {
		t.Errorf("by itself, it takes %v", got)
	}
}
