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
	if got := (Filter{Semver: constraint(">=1.28-0, <2")}).Apply([]string{"1.27.0", "1.30.0-rc1"}); !slices.Equal(got, []string{"1.30.0-rc1"}) {
		t.Errorf("a range with a prerelease: %v", got)
	}
	patterns(`v\d{1,3}`, `[^ ,]+`)
	for _, pattern := range []string{"a)(b", "v1 v2", "v1,v2", "(a|b c)+"} {
		if _, err := WholeTag(pattern); err == nil {
			t.Errorf("the pattern %q is accepted", pattern)
		}
	}
}

// Each case is the tag scheme of a real project, with the newest version first.
func TestNewest(t *testing.T) {
	for _, text := range []string{
		"v2.3.0 20240105.1 4512 2024-01-05 2024.01.05 240105.1 202401051230 4513-abc1234 4512.1 12345678",
		"v2.3.0 1 2 3 11 57",
		"3.19.1 3.19 3 20240329 edge",
		"24.04 22.04 22.10 noble-20240605",
		"22.1.0 22 20.12.2 20 22-alpine",
		"25-ea 21.0.2 21 17",
		"40 39 9 20240105 rawhide",
		"2024.10.12 2024.9.3 2024.10 0.118.5",
		"2024.03.10 2023.12.30 4512",
		"2023.4.20240401.1 2023.4.20240319.1 2023 2.0.20240329.0 2",
		"3815.2.1 3760.2.0",
		"24.1.5.10 24.1.5.6 24.1.5 24.1",
		"1.40.1.8227-c0dd5a73e 1.40.0.7998-c29d4c0c8",
		"7.2.4-debian-12-r10 7.2.4-debian-12-r9 7.2.4-debian-11-r11",
		"v1.30.0-rc10 v1.30.0-rc9 v1.30.0-beta11 v1.29.4",
		"v1.30.0 v1.30.0-rc10",
		"1.0.0_13 1.0.0_9",
		"v10 v9 4512",
		"20240105.10 20240105.9 20231231 98765432",
		"1000 999 latest",
	} {
		tags := strings.Fields(text)
		if got := (Filter{Newest: 1}).Apply(slices.Sorted(slices.Values(tags))); !slices.Equal(got, tags[:1]) {
			t.Errorf("of %s: got %v", text, got)
		}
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
