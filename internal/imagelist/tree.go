package imagelist

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"strings"

	"go.yaml.in/yaml/v3"
)

// eachJSON is eachYAML for JSON values, one after another. The YAML parser refuses some of JSON's escapes.
func eachJSON(text string, visit func(*yaml.Node)) error {
	r := &jsonReader{Decoder: json.NewDecoder(strings.NewReader(text)), text: text, line: 1}
	for strings.TrimSpace(text[r.InputOffset():]) != "" {
		top, err := r.node(0)
		if errors.Is(err, io.EOF) {
			err = io.ErrUnexpectedEOF
		}
		if err != nil {
			return fmt.Errorf("line %d: the JSON is not valid, or is cut short: %w", r.line, err)
		}
		visit(top)
	}
	return nil
}

func (r *jsonReader) node(depth int) (*yaml.Node, error) {
	token, err := r.token()
	node := &yaml.Node{Kind: yaml.ScalarNode, Line: r.line}
	switch token {
	case json.Delim('{'):
		node.Kind = yaml.MappingNode
	case json.Delim('['):
		node.Kind = yaml.SequenceNode
	default:
		node.Value, _ = token.(string)
		return node, err
	}
	if depth > maxNesting {
		return nil, errTooDeep
	}
	for r.More() {
		child, err := r.node(depth + 1)
		if err != nil {
			return nil, err
		}
		node.Content = append(node.Content, child)
	}
	_, err = r.token()
	return node, err
}

type field struct{ key, value *yaml.Node }

// fieldsOf returns those of a mapping, and then those that it merges in with <<. Any other node has none.
func fieldsOf(node *yaml.Node) (fields []field) {
	hasKey, isMerged := map[string]bool{}, map[*yaml.Node]bool{}
	for queue := []*yaml.Node{node}; len(queue) > 0; queue = queue[1:] {
		mapping := cmp.Or(queue[0].Alias, queue[0])
		if mapping.Kind != yaml.MappingNode || isMerged[mapping] {
			continue
		}
		isMerged[mapping] = true
		for i := 0; i+1 < len(mapping.Content); i += 2 {
			key, value := mapping.Content[i], cmp.Or(mapping.Content[i+1].Alias, mapping.Content[i+1])
			switch {
			case key.Tag == "!!merge":
				queue = append(append(queue, value), itemsOf(value)...)
			case mapping == node || !hasKey[key.Value]:
				fields, hasKey[key.Value] = append(fields, field{key, value}), true
			}
		}
	}
	return fields
}

// valueOf returns a node of no kind if there is no such field.
func valueOf(node *yaml.Node, key string) *yaml.Node {
	found := &yaml.Node{}
	for _, f := range fieldsOf(node) {
		if f.key.Value == key {
			found = f.value // Kubernetes too takes the last, if a chart has written a key twice
		}
	}
	return found
}

// itemsOf returns those of a list. Any other node has none.
func itemsOf(node *yaml.Node) (items []*yaml.Node) {
	for _, item := range node.Content {
		if node.Kind == yaml.SequenceNode {
			items = append(items, cmp.Or(item.Alias, item))
		}
	}
	return items
}

func textOf(node *yaml.Node) string {
	if node.Tag == "!!null" {
		return ""
	}
	return strings.TrimSpace(node.Value)
}
