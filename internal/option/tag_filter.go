package option

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"strings"

	"github.com/Masterminds/semver/v3"
	"github.com/spf13/cobra"

	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/mirror"
	"github.com/affix-oci/affix/internal/notice"
)

// TagFilter is the flags that choose among the tags of a repository.
type TagFilter struct {
	include, exclude         []*regexp.Regexp
	includeFlag, excludeFlag *list
	constraint               constraint
	suffix                   suffix
	newest                   positive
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
	f.includeFlag, f.excludeFlag = patterns(&f.include), patterns(&f.exclude)
	flags.Var(f.includeFlag, "include", "only tags that this regular expression matches as a whole (repeat for any of several)")
	flags.Var(f.excludeFlag, "exclude", "no tags that this regular expression matches as a whole (repeat for several)")
	flags.Var(&f.constraint, "semver", `only versions in this range, such as ">=1.28"`)
	flags.Var(&f.suffix, "semver-suffix", "only tags with this flavour, such as -alpine; their version is what stands before it")
}

// globPattern matches a pattern such as pr-*, which as a regular expression matches hardly any tag.
var globPattern = regexp.MustCompile(`^[\w.-]*[\w-]\*[\w.*-]*$`)

// explainGlob returns what is wrong with the first pattern that looks like a shell glob, or "".
func explainGlob(flag string, patterns *list) string {
	for _, text := range patterns.texts {
		if globPattern.MatchString(text) {
			meant := strings.NewReplacer(".", `\.`, "*", ".*").Replace(text)
			return fmt.Sprintf("--%s takes a regular expression, so '%s' probably has to be '%s'", flag, text, meant)
		}
	}
	return ""
}

// CheckForDelete fails if --exclude looks like a glob, since it would then protect no tag.
func (f *TagFilter) CheckForDelete() error {
	if problem := explainGlob("exclude", f.excludeFlag); problem != "" {
		return fault.Usage.Errorf("%s", problem)
	}
	return nil
}

// Value returns the filter. It warns of a pattern that looks like a glob.
func (f *TagFilter) Value(ctx context.Context) mirror.Filter {
	if problem := cmp.Or(explainGlob("include", f.includeFlag), explainGlob("exclude", f.excludeFlag)); problem != "" {
		notice.Warnf(ctx, "%s", problem)
	}
	return mirror.Filter{Include: f.include, Exclude: f.exclude, Semver: f.constraint.parsed, Suffix: string(f.suffix), Newest: int(f.newest)}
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

// GroupPattern is a flag for a pattern of whole tags that has a group. Its Value is nil unless the flag is given.
type GroupPattern struct {
	Value *regexp.Regexp
	text  string
}

func (g *GroupPattern) String() string { return g.text }

// Type implements pflag.Value.
func (g *GroupPattern) Type() string { return "regexp" }

// Set implements pflag.Value.
func (g *GroupPattern) Set(text string) (err error) {
	g.text = text
	if g.Value, err = mirror.WholeTag(text); err == nil && g.Value.NumSubexp() == 0 {
		return errors.New("it needs parentheses around the part that names the group, as in '(.*)-[0-9]+'")
	}
	return err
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

type suffix string

var suffixPattern = regexp.MustCompile(`^([-_.]?)\w[\w.-]*$`)

func (s *suffix) String() string { return string(*s) }
func (s *suffix) Type() string   { return "text" }
func (s *suffix) Set(text string) error {
	match := suffixPattern.FindStringSubmatch(text)
	if match == nil {
		return errors.New("it must be the plain end of a tag, such as -alpine")
	}
	if match[1] == "" { // alpine must not take the end of another word
		text = "-" + text
	}
	*s = suffix(text)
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
