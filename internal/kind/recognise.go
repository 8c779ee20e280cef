package kind

import (
	"cmp"
	"regexp"
	"slices"

	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/textfile"
)

// PrefixSize is how much of a file Recognise needs.
const PrefixSize = 4 << 20

// ErrUnknown reports content that gives no artifact type.
var ErrUnknown = fault.Usage.Errorf("the artifact type cannot be told from the content")

// Content is what a file was found to be.
type Content struct {
	Title string
	Type  string
	// Predicate is the in-toto predicate type of a statement, bare or wrapped.
	Predicate string

	bundleContent string
}

func (c Content) String() string {
	if c.Predicate == "" {
		return c.Title
	}
	return c.Title + " (" + c.Predicate + ")"
}

// Annotations returns those by which Of, and other tools, tell such content apart.
func (c Content) Annotations() map[string]string {
	annotations, key := map[string]string{}, annotationPredicate
	if c.bundleContent != "" {
		annotations[annotationBundleContent], key = c.bundleContent, annotationBundlePredicate
	}
	if c.Predicate != "" {
		annotations[key] = c.Predicate
	}
	return annotations
}

// Recognise tells a file by its start. cut says that there is more than prefix.
func Recognise(prefix []byte, cut bool) (Content, error) {
	text, err := textfile.Decode(prefix)
	if err != nil {
		return Content{}, fault.Usage.Errorf("%w: %w", ErrUnknown, err)
	}
	documents, err := read(text, cut)
	if err != nil {
		return Content{}, fault.Usage.Errorf("%w: it is not valid JSON: %w", ErrUnknown, err)
	}
	var found []Content
	for _, d := range documents {
		before := len(found)
		for _, f := range table {
			if f.recognise != nil && f.recognise(d) {
				found = append(found, f.content(d))
			}
		}
		if len(found) == before {
			return Content{}, ErrUnknown
		}
	}
	if found = slices.Compact(found); len(found) > 1 {
		return Content{}, fault.Usage.Errorf("%w: it is both %s and %s", ErrUnknown, found[0], found[1])
	}
	return found[0], nil
}

// Older bundles give their version as a parameter, which an artifact type cannot have.
var bundleVersion = regexp.MustCompile(`(?:\.v|version=)(\d+\.\d+)`)

func (f format) content(d document) Content {
	c := Content{Title: f.title, Type: f.types[0]}
	var statement document
	switch c.Type {
	case typeStatement:
		statement = d
	case typeEnvelope:
		statement = d.payload("payload")
	case typeBundle:
		if match := bundleVersion.FindStringSubmatch(d.fields["mediaType"]); match != nil {
			c.Type = bundleTypes + ".v" + match[1] + "+json"
		}
		if c.bundleContent = contentSignature; d.has("dsseEnvelope") {
			c.bundleContent, statement = contentEnvelope, d.payload("dsseEnvelope.payload")
		}
	}
	// Some protobuf encoders keep the field's own name.
	if statement.isStatement() {
		c.Predicate = cmp.Or(statement.fields["predicateType"], statement.fields["predicate_type"])
	}
	return c
}
