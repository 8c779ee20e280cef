package option

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"regexp"
	"slices"
	"strings"
	"unicode/utf8"

	"go.yaml.in/yaml/v3"

	"github.com/affix-oci/affix/internal/textfile"
)

// parseYAML returns the one document in data, in any encoding that editors save.
func parseYAML(data []byte) (*yaml.Node, error) {
	text, err := textfile.Decode(data)
	if err != nil {
		return nil, err
	}
	for i, line := range bytes.Split(text, []byte("\n")) {
		if !utf8.Valid(line) {
			return nil, fmt.Errorf("line %d is not UTF-8; save the file as UTF-8", i+1)
		}
	}
	var first, second yaml.Node
	decoder := yaml.NewDecoder(bytes.NewReader(text))
	if err := decoder.Decode(&first); errors.Is(err, io.EOF) {
		return nil, errors.New("it is empty")
	} else if err != nil {
		return nil, errors.New(strings.TrimPrefix(err.Error(), "yaml: ") + likelyCause(text))
	}
	if err := decoder.Decode(&second); !errors.Is(err, io.EOF) && (err != nil || second.Content[0].Tag != "!!null") {
		return nil, errors.New("it holds a second document after ---, which would be ignored")
	}
	return first.Content[0], checkAgainstText(first.Content[0], strings.Split(string(text), "\n"))
}

// wrappedStyle marks a value without quotes that spans lines, which the parser joins with spaces.
const wrappedStyle = yaml.FoldedStyle | yaml.FlowStyle

// checkAgainstText looks for values that YAML does not read as they were typed.
func checkAgainstText(node *yaml.Node, lines []string) error {
	if node.Kind == yaml.ScalarNode && node.Line <= len(lines) {
		line := []rune(lines[node.Line-1])
		typed := string(line[min(node.Column-1, len(line)):])
		if strings.HasPrefix(typed, "!") && !strings.HasPrefix(typed, "!!") {
			return fmt.Errorf("line %d: YAML drops a word that starts with !; put the value in quotes", node.Line)
		}
		if node.Style == 0 && node.Anchor == "" && !strings.HasPrefix(typed, node.Value) {
			node.Style = wrappedStyle
		}
	}
	for _, child := range node.Content {
		if err := checkAgainstText(child, lines); err != nil {
			return err
		}
	}
	return nil
}

// needsQuotes matches a range or a pattern that starts with a character which YAML has a use for.
var needsQuotes = regexp.MustCompile(`^(- +)?([\w-]+: +)?(>[= ]*v?\d\S|>=|!|\*(\W|$)|\[[^\]]*\][^\s,#])`)

// likelyCause names what the parser's own words leave in the dark, mostly from pasting.
func likelyCause(text []byte) string {
	for i, line := range strings.Split(string(text), "\n") {
		switch rest := strings.TrimLeft(line, " "); {
		case strings.HasPrefix(rest, "#"), strings.TrimSpace(rest) == "":
		case strings.HasPrefix(rest, "\t"):
			return fmt.Sprintf("; line %d is indented with a tab, and YAML needs spaces", i+1)
		case strings.Contains(rest, "\u00a0"):
			return fmt.Sprintf("; line %d has a no-break space", i+1)
		case strings.HasPrefix(rest, "```"):
			return fmt.Sprintf("; line %d is a Markdown fence", i+1)
		case needsQuotes.MatchString(rest):
			return fmt.Sprintf("; the value in line %d needs quotes", i+1)
		}
	}
	return ""
}

func dealias(node *yaml.Node) *yaml.Node { return cmp.Or(node.Alias, node) }

// keysOf returns the values of a mapping, and fails on a key that is not allowed or is there twice.
func keysOf(node *yaml.Node, allowed []string) (map[string]*yaml.Node, error) {
	values := map[string]*yaml.Node{}
	if node == nil || node.Tag == "!!null" {
		return values, nil
	}
	node = dealias(node)
	if node.Kind != yaml.MappingNode {
		return nil, fmt.Errorf("line %d: expected keys with values, such as %s", node.Line, allowed[0]+": ...")
	}
	var merged map[string]*yaml.Node
	for pair := range slices.Chunk(node.Content, 2) {
		key, value := pair[0], dealias(pair[1])
		var err error
		switch {
		case key.Tag == "!!merge" && value.Line < node.Line: // earlier, so it cannot lead back here
			merged, err = keysOf(value, allowed)
		case !slices.Contains(allowed, key.Value):
			err = fmt.Errorf("line %d: the key %q is not one of: %s", key.Line, key.Value, strings.Join(allowed, ", "))
		case values[key.Value] != nil:
			err = fmt.Errorf("line %d: the key %s is given twice", key.Line, key.Value)
		default:
			values[key.Value] = value
		}
		if err != nil {
			return nil, err
		}
	}
	for key, value := range merged {
		values[key] = cmp.Or(values[key], value)
	}
	return values, nil
}
