package option

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
	"go.yaml.in/yaml/v3"

	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/files"
)

const maxPairFileSize = 4 << 20

// setting is a key of a config file and its values, as text: 1.10 is not 1.1.
type setting struct {
	line   int
	values []string
	// onSeveralLines is set if one value spans lines, as a list without its dashes does.
	onSeveralLines bool
}

// settings are the keys of a mapping, by their name.
type settings map[string]setting

// ReadPairs reads the config file of sync. A key of a pair wins over a flag of cmd, and that over a default.
func ReadPairs(cmd *cobra.Command, from, to *Target, path string) ([]Pair, error) {
	data, err := files.ReadSmall(path, cmd.InOrStdin(), maxPairFileSize)
	if err != nil {
		return nil, err
	}
	pairs, err := readPairs(cmd.Context(), data, filepath.Dir(path), cmd.Flags(), from, to)
	if err != nil {
		return nil, fault.Usage.Errorf("%s: %w", path, err)
	}
	for i := range pairs {
		pairs[i].origin = path + ": " + pairs[i].origin
	}
	return pairs, nil
}

func readPairs(ctx context.Context, data []byte, dir string, flags *pflag.FlagSet, from, to *Target) (pairs []Pair, err error) {
	top, err := parseYAML(data)
	if err != nil {
		return nil, err
	}
	sections, err := keysOf(top, []string{"defaults", "registries", "pairs"})
	if err != nil {
		return nil, err
	}
	keys := keysIn(newPairFlags().cmd.Flags())
	base, err := settingsOf(sections["defaults"], keys)
	if err == nil {
		_, err = base.apply() // even if every pair overrides them
	}
	if err != nil {
		return nil, err
	}
	flags.Visit(func(flag *pflag.Flag) {
		if slices.Contains(keys, flag.Name) {
			base[flag.Name] = setting{values: valuesOf(flag)}
		}
	})
	list := sections["pairs"]
	if list == nil || list.Kind != yaml.SequenceNode || len(list.Content) == 0 {
		return nil, fmt.Errorf("line %d: pairs must be a list, each with a source and a target", cmp.Or(list, top).Line)
	}
	for _, node := range list.Content {
		own, err := settingsOf(node, append([]string{"source", "target"}, keys...))
		if err != nil {
			return nil, err
		}
		all := maps.Clone(base)
		maps.Copy(all, own)
		f, err := all.apply()
		if err != nil {
			return nil, err
		}
		if f.source.text == "" || f.target.text == "" {
			return nil, fmt.Errorf("line %d: a pair needs a source and a target", node.Line)
		}
		pair := Pair{source: f.source, target: f.target, origin: fmt.Sprint("line ", node.Line)}
		if pair.Rules, err = f.rules.Value(ctx); err != nil {
			return nil, pair.Explain(err)
		}
		pairs = append(pairs, pair)
	}
	if from.LayoutPath+to.LayoutPath != "" {
		return nil, errors.New("the file names the layouts; leave out --from-oci-layout-path and --to-oci-layout-path")
	}
	return pairs, readHosts(ctx, sections["registries"], dir, pairs, from.network)
}

// pairFlags parses the keys of one pair as the flags of the same names are parsed.
type pairFlags struct {
	cmd            *cobra.Command
	rules          Rules
	source, target end
}

func newPairFlags() *pairFlags {
	f := &pairFlags{cmd: &cobra.Command{}}
	f.rules.Bind(f.cmd)
	f.cmd.Flags().BoolVar(&f.source.IsLayout, "from-oci-layout", false, "")
	f.cmd.Flags().StringVar(&f.source.LayoutPath, "from-oci-layout-path", "", "")
	f.cmd.Flags().BoolVar(&f.target.IsLayout, "to-oci-layout", false, "")
	return f
}

func keysIn(flags *pflag.FlagSet) (keys []string) {
	flags.VisitAll(func(flag *pflag.Flag) { keys = append(keys, flag.Name) })
	return keys
}

// yesAndNo are the other spellings of a switch that YAML files have.
var yesAndNo = map[string]string{"yes": "true", "on": "true", "no": "false", "off": "false"}

func (s settings) apply() (*pairFlags, error) {
	f := newPairFlags()
	f.cmd.Flags().StringVar(&f.source.text, "source", "", "")
	f.cmd.Flags().StringVar(&f.target.text, "target", "", "")
	return f, s.set(f.cmd.Flags())
}

// set gives the values to the flags of the same names.
func (s settings) set(flags *pflag.FlagSet) error {
	for _, key := range slices.Sorted(maps.Keys(s)) {
		flag, given := flags.Lookup(key), s[key]
		if len(given.values) != 1 && !takesSeveral(flag) {
			return fmt.Errorf("line %d: %s takes one value", given.line, key)
		}
		if given.onSeveralLines && takesSeveral(flag) {
			return fmt.Errorf(`line %d: the value of %s goes over several lines; for a list, start each line with "- "`, given.line, key)
		}
		for _, value := range given.values {
			if flag.Value.Type() == "bool" {
				value = cmp.Or(yesAndNo[strings.ToLower(value)], value)
			}
			if err := flag.Value.Set(value); errors.Is(err, strconv.ErrSyntax) {
				return fmt.Errorf("line %d: %s is %q, and must be true or false", given.line, key, value)
			} else if err != nil {
				return fmt.Errorf("line %d: %s is %q: %w", given.line, key, value, err)
			}
		}
	}
	return nil
}

func valuesOf(flag *pflag.Flag) []string {
	if several, ok := flag.Value.(pflag.SliceValue); ok {
		return several.GetSlice()
	}
	return []string{flag.Value.String()}
}

func settingsOf(node *yaml.Node, allowed []string) (settings, error) {
	byKey, err := keysOf(node, allowed)
	all := settings{}
	for key, value := range byKey {
		items := []*yaml.Node{value}
		if value.Kind == yaml.SequenceNode {
			items = value.Content
		}
		given := setting{line: value.Line}
		for _, item := range items {
			item = dealias(item)
			if item.Kind != yaml.ScalarNode || item.Tag == "!!null" || item.Value == "" {
				return nil, fmt.Errorf("line %d: %s needs text, or a list of texts", item.Line, key)
			}
			text := strings.TrimSuffix(item.Value, "\n") // which ends a block that starts with | or >
			given.values = append(given.values, text)
			given.onSeveralLines = given.onSeveralLines || strings.Contains(text, "\n") || item.Style == wrappedStyle
		}
		all[key] = given
	}
	return all, err
}
