package kind

import (
	"bytes"
	"encoding/base64"
	"encoding/json"
	"encoding/xml"
	"errors"
	"io"
	"regexp"
	"strings"
)

// What the names of fields start with, where a document is not JSON.
const (
	elementPrefix = "<" // the root of XML, whose value is its namespace
	tagPrefix     = ":" // a line of SPDX tag-value
)

// No field that tells a format lies deeper, or has a longer path.
const (
	maxDepth = 4
	maxPath  = 64
)

// document is the outer fields of a file, by paths such as "runs[].tool". Of
// several the first counts, and only a string has a value.
type document struct {
	fields map[string]string
	// cut says that it goes on beyond what was read, so a telling field may be missing.
	cut bool
}

func (d document) has(path string) bool {
	_, found := d.fields[path]
	return found
}

func (d document) starts(path, prefix string) bool { return strings.HasPrefix(d.fields[path], prefix) }

func (d document) isStatement() bool { return d.starts("_type", "https://in-toto.io/Statement/") }

func (d document) note(path, value string) {
	if len(path) <= maxPath && d.fields[path] == "" {
		d.fields[path] = value
	}
}

// payload reads the JSON in a field, in either alphabet of base64, as DSSE allows.
func (d document) payload(path string) document {
	encoded := strings.NewReplacer("-", "+", "_", "/", "=", "", `\/`, "/").Replace(d.fields[path])
	text, _ := base64.RawStdEncoding.DecodeString(encoded) // what was cut short decodes up to there
	if documents, err := readJSON(text, d.cut); err == nil && len(documents) == 1 {
		return documents[0]
	}
	return document{}
}

// read returns the documents in text, of which JSON Lines has several.
func read(text []byte, cut bool) ([]document, error) {
	text = bytes.TrimSpace(text)
	switch {
	case bytes.HasPrefix(text, []byte("{")):
		return readJSON(text, cut)
	case bytes.HasPrefix(text, []byte("<")):
		return []document{readXML(text)}, nil
	}
	return []document{readTagValue(text)}, nil
}

func readXML(text []byte) document {
	decoder := xml.NewDecoder(bytes.NewReader(text))
	// The text is decoded already, or its root is ASCII in any case.
	decoder.CharsetReader = func(_ string, r io.Reader) (io.Reader, error) { return r, nil }
	for {
		token, err := decoder.Token()
		if err != nil {
			return document{}
		}
		if root, ok := token.(xml.StartElement); ok {
			return document{fields: map[string]string{elementPrefix + root.Name.Local: root.Name.Space}}
		}
	}
}

var tagLine = regexp.MustCompile(`^(\w+)\s*:\s*(.*)$`)

// readTagValue stops at the first line that is neither a tag nor a comment, so prose that quotes a tag has none.
func readTagValue(text []byte) document {
	d := document{fields: map[string]string{}}
	for line := range bytes.FieldsFuncSeq(text, func(c rune) bool { return c == '\n' || c == '\r' }) {
		line = bytes.TrimSpace(line)
		if match := tagLine.FindSubmatch(line); match != nil {
			d.note(tagPrefix+string(match[1]), string(match[2]))
		} else if len(line) > 0 && line[0] != '#' {
			break
		}
	}
	return d
}

func readJSON(text []byte, cut bool) (documents []document, err error) {
	decoder := json.NewDecoder(bytes.NewReader(text))
	for err == nil && len(bytes.TrimSpace(text[decoder.InputOffset():])) > 0 {
		r := jsonReader{decoder, text, document{fields: map[string]string{}}}
		err = r.value("", 0)
		if r.cut = cut && (errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF)); r.cut {
			if len(documents) > 0 {
				return documents, nil // whole lines say more than part of one
			}
			return []document{r.document}, nil
		}
		documents = append(documents, r.document)
	}
	if errors.Is(err, io.EOF) {
		err = io.ErrUnexpectedEOF
	}
	return documents, err
}

type jsonReader struct {
	decoder *json.Decoder
	text    []byte
	document
}

func (r *jsonReader) value(path string, depth int) error {
	r.note(path, "")
	if depth > maxDepth || len(path) > maxPath {
		return r.decoder.Decode(new(json.RawMessage))
	}
	start := r.decoder.InputOffset()
	token, err := r.decoder.Token()
	if err != nil {
		// The start of a long payload is enough to tell what it is.
		if _, partial, isString := bytes.Cut(r.text[start:], []byte(`"`)); isString {
			r.note(path, string(partial))
		}
		return err
	}
	if text, isString := token.(string); isString {
		r.note(path, text)
	}
	if _, opens := token.(json.Delim); !opens {
		return nil
	}
	for r.decoder.More() {
		below := path + "[]"
		if token == json.Delim('{') {
			key, err := r.decoder.Token()
			if err != nil {
				return err
			}
			name, _ := key.(string) // the decoder admits no other key
			below = strings.TrimPrefix(path+"."+name, ".")
		}
		if err := r.value(below, depth+1); err != nil {
			return err
		}
	}
	_, err = r.decoder.Token()
	return err
}
