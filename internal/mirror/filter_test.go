package mirror

import (
	"fmt"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/Masterminds/semver/v3"
)

func TestFilter(t *testing.T) {
	tags := strings.Fields("1.10 1.27.3 1.28 1.28.0 1.28.1-alpine 1.9 20240101 22.04 7654321 latest v1.29.0 v1.30.0-rc.1 v2.0.0_build5")
	patterns := func(texts ...string) (all []*regexp.Regexp) {
		for _, text := range texts {
			pattern, err := WholeTag(text)
			if err != nil {
				t.Fatal(err)
			}
			all = append(all, pattern)
		}
		return all
	}
	constraint := func(text string) *semver.Constraints {
		c, err := semver.NewConstraint(text)
		if err != nil {
			t.Fatal(err)
		}
		return c
	}
	for want, filter := range map[string]Filter{
		"1.28 latest":   {Include: patterns(`1\.28|latest`)},
		"1.27.3 1.28.0": {Include: patterns(`1\.2.*`, "none"), Exclude: patterns(".*-alpine", `1\.28`)},
		"1.28 1.28.0 22.04 v1.29.0 v2.0.0_build5": {Semver: constraint(">=1.28")},
		"1.10":                             {Semver: constraint("1.10")},
		"1.28.0 v1.29.0":                   {Semver: constraint(">=v1, <2"), Newest: 2},
		"22.04 v1.30.0-rc.1 v2.0.0_build5": {Newest: 3},
		"1.28.1-alpine":                    {Include: patterns(".*-alpine"), Newest: 3},
	} {
		if got := strings.Join(filter.Apply(tags), " "); got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
	if got := (Filter{Newest: 1}).Apply([]string{"20231231", "20240101", "latest"}); !slices.Equal(got, []string{"20240101"}) {
		t.Errorf("of dates alone: %v", got)
	}
	if _, err := WholeTag("a)(b"); err == nil {
		t.Error("a pattern broke out of its anchors")
	}
}

// A share must not change between releases: jobs of different versions may run side by side.
func TestSharesAreStableAndDisjoint(t *testing.T) {
	for _, first := range []int{0, 1} {
		var owners []int
		for tag := range 8 {
			for i := first; i < first+3; i++ {
				if shard, _ := ParseShard(fmt.Sprint(i, "/3")); shard.owns("app", fmt.Sprint("v", tag)) {
					owners = append(owners, shard.Index)
				}
			}
		}
		if want := []int{2, 2, 0, 2, 1, 2, 2, 2}; !slices.Equal(owners, want) {
			t.Errorf("counting from %d: %v, want %v", first, owners, want)
		}
	}
}
