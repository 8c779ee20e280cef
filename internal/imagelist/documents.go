package imagelist

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"regexp"
	"strings"

	"go.yaml.in/yaml/v3"
)

// place is where a value stands in a document: under which key, and under which key above that.
type place struct{ parent, key string }

// keySpelling makes one key of imageID, Image ID and image_id.
var keySpelling = strings.NewReplacer(" ", "", "_", "", "-", "")

func (p place) below(key string) place {
	return place{p.key, cmp.Or(keySpelling.Replace(strings.ToLower(key)), "?")}
}

// namesImage reports whether the value is a reference, or the part of one that tells it from others.
func (p place) namesImage() bool {
	switch p.key {
	case "image", "images", "imageid", "imageref", "imagedigest", "imagetag", "repotags", "repodigests":
		return true
	case "reference", "tag", "digest": // of an image volume, of Helm's values, or of docker images
		return p.parent == "image" || p.parent == ""
	}
	return false
}

var (
	endsInDigest = regexp.MustCompile(`(^|@)sha256:[0-9a-f]{64}$`)
	// failure matches how kubectl starts a message. With a colon in it, that is valid YAML.
	failure = regexp.MustCompile(`(?i)^(error\b|unable to |the connection to |e\d{4} )`)
)

// entry returns nothing for a value that names no image.
func (p place) entry(value string, line int) []Entry {
	value = strings.TrimSpace(value)
	switch {
	case value == "":
	case p.key == "":
		return []Entry{{value, line, Listed}}
	case p.namesImage():
		return []Entry{{value, line, InField}}
	case endsInDigest.MatchString(value), p == place{key: "id"}, strings.HasSuffix(p.key, "image"):
		return []Entry{{value, line, Incidental}}
	}
	return nil
}

// maxNesting is far above that of any list of pods.
const maxNesting = 1000

var errTooDeep = fmt.Errorf("it nests deeper than %d levels", maxNesting)

// jsonReader goes through tokens, since a list of all pods takes many times its size as a tree.
type jsonReader struct {
	*json.Decoder
	text string
	// line is that of the offset counted.
	line, counted int
	entries       []Entry
}

// readJSON reads the value that text starts with, and returns its length too.
func readJSON(text string, line int) (entries []Entry, length int, err error) {
	r := &jsonReader{Decoder: json.NewDecoder(strings.NewReader(text)), text: text, line: line}
	if err = r.value(place{}, 0); errors.Is(err, io.EOF) {
		err = io.ErrUnexpectedEOF
	}
	return r.entries, int(r.InputOffset()), err
}

// token is Token that keeps count of the lines.
func (r *jsonReader) token() (json.Token, error) {
	token, err := r.Token()
	end := int(r.InputOffset())
	r.line, r.counted = r.line+strings.Count(r.text[r.counted:end], "\n"), end
	return token, err
}

func (r *jsonReader) value(at place, depth int) error {
	token, err := r.token()
	if text, isText := token.(string); isText {
		r.entries = append(r.entries, at.entry(text, r.line)...)
	}
	opening, opens := token.(json.Delim)
	if !opens {
		return err
	}
	if depth > maxNesting {
		return errTooDeep
	}
	for r.More() {
		inner := at
		if opening == '{' {
			key, err := r.Token()
			if err != nil {
				return err
			}
			inner = at.below(fmt.Sprint(key))
		}
		if err := r.value(inner, depth+1); err != nil {
			return err
		}
	}
	_, err = r.Token()
	return err
}

// startsAsYAML matches a text whose first line, after any comments, is a separator, a key or an item.
var startsAsYAML = regexp.MustCompile(`^(\s*#.*\n)*\s*(---|-|%YAML|["']?[\w.-]+["']?:)\s`)

func readYAML(text []byte) (entries []Entry, err error) {
	err = eachYAML(text, func(top *yaml.Node) { entries = appendYAML(entries, top, place{}) })
	return entries, err
}

// eachYAML calls visit with the top of each document.
func eachYAML(text []byte, visit func(*yaml.Node)) error {
	for decoder := yaml.NewDecoder(bytes.NewReader(text)); ; {
		var document yaml.Node
		err := decoder.Decode(&document)
		if errors.Is(err, io.EOF) {
			return nil
		}
		if err != nil {
			return fmt.Errorf("it starts as YAML, and is not valid: %s", strings.TrimPrefix(err.Error(), "yaml: "))
		}
		for _, top := range document.Content {
			for i, key := range top.Content {
				if top.Kind == yaml.MappingNode && i%2 == 0 && failure.MatchString(key.Value) {
					return fmt.Errorf("line %d is the message of a command that has failed", key.Line)
				}
			}
			visit(top)
		}
	}
}

func appendYAML(entries []Entry, node *yaml.Node, at place) []Entry {
	if scalar := cmp.Or(node.Alias, node); scalar.Kind == yaml.ScalarNode && scalar.Tag != "!!null" {
		return append(entries, at.entry(scalar.Value, node.Line)...)
	}
	for i, child := range node.Content {
		switch {
		case node.Kind != yaml.MappingNode:
			entries = appendYAML(entries, child, at)
		case i%2 == 1:
			entries = appendYAML(entries, child, at.below(node.Content[i-1].Value))
		}
	}
	return entries
}
