// Package option holds the groups of flags that commands share.
package option

import (
	"errors"
	"fmt"
	"math"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/affix-oci/affix/internal/display"
	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/kind"
)

// choice is a flag that takes one of a few words.
type choice[T ~string] struct {
	value   *T
	allowed []T
}

func (c choice[T]) String() string { return string(*c.value) }
func (c choice[T]) Type() string   { return "string" }

func (c choice[T]) Set(text string) error {
	if text == "" {
		return nil // as from an unset variable
	}
	if !slices.Contains(c.allowed, T(text)) {
		return fmt.Errorf("it must be one of: %s", strings.Join(c.words(), ", "))
	}
	*c.value = T(text)
	return nil
}

func (c choice[T]) words() []string {
	words := make([]string, len(c.allowed))
	for i, word := range c.allowed {
		words[i] = string(word)
	}
	return words
}

func bindChoice[T ~string](cmd *cobra.Command, value *T, name, usage string, allowed ...T) {
	flag := choice[T]{value, allowed}
	cmd.Flags().Var(flag, name, usage+": "+strings.Join(flag.words(), ", "))
	Suggest(cmd, name, flag.words()...)
}

// Suggest makes shell completion offer these values for a flag.
func Suggest(cmd *cobra.Command, flag string, values ...string) {
	// It fails only for a flag that is unknown or has them already, which the tests would show.
	_ = cmd.RegisterFlagCompletionFunc(flag, cobra.FixedCompletions(values, cobra.ShellCompDirectiveNoFileComp))
}

// SuggestTypes offers the artifact types that are most often attached.
func SuggestTypes(cmd *cobra.Command, flag string) { Suggest(cmd, flag, kind.Types()...) }

// SuggestKinds is SuggestTypes for a flag that selects, and so takes names too.
func SuggestKinds(cmd *cobra.Command, flag string) {
	Suggest(cmd, flag, append(kind.Names(), kind.Types()...)...)
}

// Count is a flag for a number from zero up. Its Value is nil unless the flag is given.
type Count struct{ Value *int }

func (c *Count) String() string {
	if c.Value == nil {
		return ""
	}
	return strconv.Itoa(*c.Value)
}

// Type implements pflag.Value.
func (c *Count) Type() string { return "number" }

// Set implements pflag.Value.
func (c *Count) Set(text string) error {
	n, err := strconv.Atoi(text)
	if err != nil || n < 0 {
		return errors.New("it must be a number, such as 0 or 10")
	}
	c.Value = &n
	return nil
}

// Size is a flag for a number of bytes, with an optional unit.
type Size int64

var sizePattern = regexp.MustCompile(`(?i)^(\d+(?:\.\d+)?) ?(?:([kmgt])(i?b)?|b)?$`)

func (s *Size) String() string { return strconv.FormatInt(int64(*s), 10) }

// Type implements pflag.Value.
func (s *Size) Type() string { return "size" }

// Set takes 8MiB and 8M as binary, and 8MB as decimal.
func (s *Size) Set(text string) error {
	match := sizePattern.FindStringSubmatch(text)
	if match == nil {
		return errors.New("it must be a size such as 500KiB, 16MiB or 2GB")
	}
	value, _ := strconv.ParseFloat(match[1], 64) // the pattern admits only numbers
	base := 1024.0
	if strings.EqualFold(match[3], "b") {
		base = 1000
	}
	if match[2] != "" {
		value *= math.Pow(base, float64(1+strings.Index("kmgt", strings.ToLower(match[2]))))
	}
	if value < 1 || value > 1<<60 {
		return errors.New("it is out of range")
	}
	*s = Size(value)
	return nil
}

// Span is a flag for a length of time, which may be given in days or weeks.
type Span time.Duration

var daysPattern = regexp.MustCompile(`^(\d+(?:\.\d+)?)([dw])(.*)$`)

func (s *Span) String() string {
	if *s == 0 {
		return ""
	}
	return time.Duration(*s).String()
}

// Type implements pflag.Value.
func (s *Span) Type() string { return "duration" }

// Set implements pflag.Value.
func (s *Span) Set(text string) error {
	if match := daysPattern.FindStringSubmatch(text); match != nil {
		days, _ := strconv.ParseFloat(match[1], 64) // the pattern admits only numbers
		if match[2] == "w" {
			days *= 7
		}
		text = strconv.FormatFloat(days*24, 'f', -1, 64) + "h" + match[3]
	}
	d, err := time.ParseDuration(text)
	if err != nil || d <= 0 {
		return errors.New("it must be a length of time above zero, such as 90s, 12h, 30d or 2w")
	}
	*s = Span(d)
	return nil
}

// Args accepts from least to most arguments, or any number from least if most is -1.
func Args(least, most int, what string) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		if len(args) < least || most >= 0 && len(args) > most {
			return fault.Usage.Errorf("%s takes %s, and got %s", cmd.CommandPath(), what, display.Plural(len(args), "argument"))
		}
		return nil
	}
}
