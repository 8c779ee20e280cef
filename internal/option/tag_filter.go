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
	include, exclude patterns
	constraint       constraint
	newest           count
}

// Bind adds the flags.
func (f *TagFilter) Bind(cmd *cobra.Command) {
	defer Choosing.Collect(cmd)()
	flags := cmd.Flags()
	flags.Var(&f.include, "include", "only tags that match this as a whole (repeat for any of several)")
	flags.Var(&f.exclude, "exclude", "no tags that match this as a whole (repeat for several)")
	flags.Var(&f.constraint, "semver", `only versions in this range, such as ">=1.28"`)
	flags.Var(&f.newest, "newest", "only this many of the highest versions")
}

// Value returns the filter.
func (f *TagFilter) Value() mirror.Filter {
	return mirror.Filter{Include: f.include.compiled, Exclude: f.exclude.compiled, Semver: f.constraint.parsed, Newest: int(f.newest)}
}

// An empty pattern or range, as from an unset variable, would take all tags or none.
var errEmptyFilter = errors.New("it is empty")

type patterns struct {
	texts    []string
	compiled []*regexp.Regexp
}

func (p *patterns) String() string { return strings.Join(p.texts, " ") }
func (p *patterns) Type() string   { return "regexp" }
func (p *patterns) Set(text string) error {
	if text == "" {
		return errEmptyFilter
	}
	pattern, err := mirror.WholeTag(text)
	p.texts, p.compiled = append(p.texts, text), append(p.compiled, pattern)
	return err
}

type constraint struct {
	text   string
	parsed *semver.Constraints
}

func (c *constraint) String() string { return c.text }
func (c *constraint) Type() string   { return "range" }
func (c *constraint) Set(text string) (err error) {
	if c.text = text; strings.TrimSpace(text) == "" {
		return errEmptyFilter
	}
	if c.parsed, err = semver.NewConstraint(text); err != nil {
		return errors.New(`it must be a range of versions, such as ">=1.28", "~1.2" or ">=1, <3"`)
	}
	return nil
}

type count int

func (c *count) String() string { return strconv.Itoa(int(*c)) }
func (c *count) Type() string   { return "number" }
func (c *count) Set(text string) error {
	n, err := strconv.Atoi(text)
	if *c = count(n); err != nil || n < 1 {
		return errors.New("it must be a number above zero")
	}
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
