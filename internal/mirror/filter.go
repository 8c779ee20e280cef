package mirror

import (
	"cmp"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/Masterminds/semver/v3"

	"github.com/affix-oci/affix/internal/graph"
)

// Filter chooses tags. Its zero value takes all.
type Filter struct {
	// Include and Exclude match whole tags. Exclude wins.
	Include, Exclude []*regexp.Regexp
	Semver           *semver.Constraints
	// Newest, if set, keeps that many of the highest versions.
	Newest int
}

// WholeTag compiles a pattern that has to match all of a tag.
func WholeTag(pattern string) (*regexp.Regexp, error) {
	if _, err := regexp.Compile(pattern); err != nil {
		return nil, err
	}
	return regexp.Compile("^(?:" + pattern + ")$")
}

// IsZero reports whether the filter takes every tag.
func (f Filter) IsZero() bool {
	return len(f.Include)+len(f.Exclude) == 0 && f.Semver == nil && f.Newest == 0
}

// Apply returns the chosen tags, in the order that they had.
func (f Filter) Apply(tags []string) []string {
	versions := versionsOf(tags)
	chosen := slices.DeleteFunc(slices.Clone(tags), func(tag string) bool {
		matches := func(pattern *regexp.Regexp) bool { return pattern.MatchString(tag) }
		version := versions[tag]
		return len(f.Include) > 0 && !slices.ContainsFunc(f.Include, matches) || slices.ContainsFunc(f.Exclude, matches) ||
			version == nil && (f.Semver != nil || f.Newest > 0) || f.Semver != nil && !f.Semver.Check(version)
	})
	if f.Newest == 0 || len(chosen) <= f.Newest {
		return chosen
	}
	// Of 1.2 and 1.2.0, the longer is less likely to move.
	ranked := slices.SortedFunc(slices.Values(chosen), func(a, b string) int {
		return cmp.Or(versions[b].Compare(versions[a]), cmp.Compare(len(b), len(a)), cmp.Compare(a, b))
	})
	newest := graph.TagSet(ranked[:f.Newest])
	return slices.DeleteFunc(chosen, func(tag string) bool { return !newest[tag] })
}

// serialNumber matches dates and commit hashes that happen to be all digits.
var serialNumber = regexp.MustCompile(`^v?(\d{6,}|\d{4}-\d\d-\d\d)([^.\d]|$)`)

// versionsOf reads the tags that are versions. A serial number would outrank
// every release, so it counts only in a repository that has nothing better.
func versionsOf(tags []string) map[string]*semver.Version {
	releases, serials := map[string]*semver.Version{}, map[string]*semver.Version{}
	for _, tag := range tags {
		// A tag cannot hold a plus, so Helm writes an underscore.
		version, err := semver.NewVersion(strings.Replace(tag, "_", "+", 1))
		switch {
		case err != nil:
		case serialNumber.MatchString(tag):
			serials[tag] = version
		default:
			releases[tag] = version
		}
	}
	if len(releases) == 0 {
		return serials
	}
	return releases
}

// Shard is one of Count shares of the work. Its zero value is all of it.
type Shard struct{ Index, Count int }

// ParseShard reads I/N. The shares are numbered 0 to N-1 or 1 to N, as the
// scheduler counts: N is another name for 0.
func ParseShard(text string) (Shard, error) {
	first, second, _ := strings.Cut(text, "/")
	index, indexErr := strconv.Atoi(first)
	count, countErr := strconv.Atoi(second)
	if indexErr != nil || countErr != nil || count < 1 || index < 0 || index > count {
		return Shard{}, errors.New("it must be I/N, with I from 0 to N-1 or from 1 to N")
	}
	return Shard{index % count, count}, nil
}

// owns goes by names alone, so that a share does not change as tags come, go or move.
func (s Shard) owns(repository, name string) bool {
	if s.Count <= 1 {
		return true
	}
	sum := sha256.Sum256([]byte(repository + ":" + name))
	return binary.BigEndian.Uint64(sum[:])%uint64(s.Count) == uint64(s.Index)
}
