package option

import (
	"errors"
	"regexp"
	"strconv"
	"strings"

	"github.com/Masterminds/semver/v3"
	"github.com/spf13/cobra"

	"github.com/affix-oci/affix/internal/mirror"
)

// TagFilter is the flags that choose among the tags of a repository.
type TagFilter struct {
	include, exclude []*regexp.Regexp
	constraint       constraint
	newest           positive
}

// Bind adds the flags.
func (f *TagFilter) Bind(cmd *cobra.Command) {
	defer Choosing.Collect(cmd)()
	f.BindNames(cmd)
	cmd.Flags().Var(&f.newest, "newest", "only this many of the highest versions")
}

// BindNames adds the flags that judge each tag by its name alone.
func (f *TagFilter) BindNames(cmd *cobra.Command) {
	defer Choosing.Collect(cmd)()
	flags := cmd.Flags()
	flags.Var(patterns(&f.include), "include", "only tags that match this as a whole (repeat for any of several)")
	flags.Var(patterns(&f.exclude), "exclude", "no tags that match this as a whole (repeat for several)")
	flags.Var(&f.constraint, "semver", `only versions in this range, such as ">=1.28"`)
}

// Value returns the filter.
func (f *TagFilter) Value() mirror.Filter {
	return mirror.Filter{Include: f.include, Exclude: f.exclude, Semver: f.constraint.parsed, Newest: int(f.newest)}
}

// An empty pattern or range, as from an unset variable, would take all tags or none.
var errEmptyFilter = errors.New("it is empty")

// patterns returns a flag that compiles each of its values into compiled.
func patterns(compiled *[]*regexp.Regexp) *list {
	add := func(text string) error {
		if text == "" {
			return errEmptyFilter
		}
		pattern, err := mirror.WholeTag(text)
		*compiled = append(*compiled, pattern)
		return err
	}
	return &list{kind: "regexp", add: add, reset: func() { *compiled = nil }}
}

type constraint struct {
	text   string
	parsed *semver.Constraints
}

func (c *constraint) String() string { return c.text }
func (c *constraint) Type() string   { return "range" }
func (c *constraint) Set(text string) error {
	if strings.TrimSpace(text) == "" {
		return errEmptyFilter
	}
	parsed, err := semver.NewConstraint(text)
	if err != nil {
		return errors.New(`it must be a range of versions, such as ">=1.28", "~1.2" or ">=1, <3"`)
	}
	c.text, c.parsed = text, parsed
	return nil
}

type positive int

func (c *positive) String() string { return strconv.Itoa(int(*c)) }
func (c *positive) Type() string   { return "number" }
func (c *positive) Set(text string) error {
	n, err := strconv.Atoi(text)
	if err != nil || n < 1 {
		return errors.New("it must be a number above zero")
	}
	*c = positive(n)
	return nil
}

// Shard is a flag for one share of the work.
type Shard struct {
	mirror.Shard
	text string
}

func (s *Shard) String() string { return s.text }

// Type implements pflag.Value.
func (s *Shard) Type() string { return "I/N" }

// Set implements pflag.Value.
func (s *Shard) Set(text string) (err error) {
	s.text = text
	s.Shard, err = mirror.ParseShard(text)
	return err
}
