package mirror

import (
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"regexp"
	"regexp/syntax"
	"slices"
	"strconv"
	"strings"

	"github.com/Masterminds/semver/v3"
)

// Filter chooses tags. Its zero value takes all.
type Filter struct {
	// Include and Exclude match whole tags. Exclude wins.
	Include, Exclude []*regexp.Regexp
	Semver           *semver.Constraints
	// Suffix, if set, is a flavour such as -alpine. Only tags that end in it are taken, and their version is what stands before it.
	Suffix string
	// Newest, if set, keeps that many of the highest versions.
	Newest int
}

// WholeTag compiles a pattern that has to match all of a tag.
func WholeTag(pattern string) (*regexp.Regexp, error) {
	parsed, err := syntax.Parse(pattern, syntax.Perl)
	if err != nil {
		return nil, err
	}
	if hasSeparator(parsed) {
		return nil, errors.New("no tag has a space or a comma in it; give each pattern by itself, or join them with |")
	}
	return regexp.Compile("^(?:" + pattern + ")$")
}

// patternText returns a result of WholeTag as it was typed.
func patternText(pattern *regexp.Regexp) string {
	return strings.TrimSuffix(strings.TrimPrefix(pattern.String(), "^(?:"), ")$")
}

// hasSeparator reports whether a pattern is really a list of patterns, which would match nothing.
func hasSeparator(pattern *syntax.Regexp) bool {
	return pattern.Op == syntax.OpLiteral && strings.ContainsAny(string(pattern.Rune), ", \t\r\n") || slices.ContainsFunc(pattern.Sub, hasSeparator)
}

// IsZero reports whether the filter takes every tag.
func (f Filter) IsZero() bool {
	return len(f.Include)+len(f.Exclude) == 0 && f.Semver == nil && f.Suffix == "" && f.Newest == 0
}

// Apply returns the chosen tags, in the order that they had.
func (f Filter) Apply(tags []string) []string {
	chosen := slices.DeleteFunc(slices.Clone(tags), func(tag string) bool { return !strings.HasSuffix(tag, f.Suffix) })
	versions := f.versionsOf(chosen)
	chosen = slices.DeleteFunc(chosen, func(tag string) bool {
		matches := func(pattern *regexp.Regexp) bool { return pattern.MatchString(tag) }
		isIncluded := len(f.Include) == 0 || slices.ContainsFunc(f.Include, matches)
		return !isIncluded || slices.ContainsFunc(f.Exclude, matches) || !f.takes(versions[tag])
	})
	if f.Newest == 0 || len(chosen) <= f.Newest {
		return chosen
	}
	ranked := slices.SortedFunc(slices.Values(chosen), func(a, b string) int { return versions[b].compare(versions[a]) })
	lowest := versions[ranked[f.Newest-1]]
	return slices.DeleteFunc(chosen, func(tag string) bool { return versions[tag].compare(lowest) < 0 })
}

// takes judges the version of a tag, which is nil if it has none.
func (f Filter) takes(v *version) bool {
	if v == nil {
		return f.Semver == nil && f.Newest == 0
	}
	return f.Semver == nil || f.Semver.Check(v.Version)
}

// versionsOf reads tags that have the suffix.
func (f Filter) versionsOf(tags []string) map[string]*version {
	bare := make([]string, len(tags))
	for i, tag := range tags {
		bare[i] = strings.TrimSuffix(tag, f.Suffix)
	}
	byTag := map[string]*version{}
	for name, v := range versionsOf(bare) {
		byTag[name+f.Suffix] = v
	}
	return byTag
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
