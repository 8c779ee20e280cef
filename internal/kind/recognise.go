package kind

import (
	"bufio"
	"bytes"
	"cmp"
	"errors"
	"io"
	"regexp"

	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/statement"
	"github.com/affix-oci/affix/internal/textfile"
)

// ErrUnknown reports content that gives no artifact type.
var ErrUnknown = fault.Usage.Errorf("the artifact type cannot be told from the content")

// Content is what a file was found to be.
type Content struct {
	Title string
	// Type is for the artifact, and LayerType for the file in it.
	Type, LayerType string
	// Predicate is the in-toto predicate type of a statement, bare or wrapped.
	Predicate string

	bundleContent string
	// isVEX is also set for a statement whose predicate type claims an SBOM, if it lists only vulnerabilities.
	isVEX bool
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

// Part is a stretch of a file with one sort of content.
type Part struct {
	Content
	// Start and End are offsets in the text, as textfile.NewReader gives it. They are set for JSON only.
	Start, End int64
}

// Recognise reads a file as a stream and says what it holds. Most files are one part.
// In JSON Lines, each Sigstore bundle is a part, and so is each run of other documents that are alike.
func Recognise(file io.Reader) ([]Part, error) {
	source := &errorRecorder{Reader: file}
	parts, err := readParts(source)
	if source.err != nil {
		return nil, source.err
	}
	if err != nil && !errors.Is(err, ErrUnknown) {
		err = fault.Usage.Errorf("%w: %w", ErrUnknown, err)
	}
	return parts, err
}

// errorRecorder lets a failure to read be told from a fault in what was read.
type errorRecorder struct {
	io.Reader
	err error
}

func (r *errorRecorder) Read(p []byte) (int, error) {
	n, err := r.Reader.Read(p)
	if err != nil && !errors.Is(err, io.EOF) {
		r.err = err
	}
	return n, err
}

func readParts(file io.Reader) ([]Part, error) {
	text, err := textfile.NewReader(file)
	if err != nil {
		return nil, err
	}
	in := bufio.NewReaderSize(text, 64<<10)
	start, _ := in.Peek(in.Size()) // a shorter file is fine
	var d document
	switch start = bytes.TrimSpace(start); {
	case bytes.HasPrefix(start, []byte("{")):
		return readJSONParts(statement.NewReader(in, jsonFields))
	case bytes.HasPrefix(start, []byte("<")):
		d = readXML(in)
	default:
		d = readLines(in)
	}
	content, err := d.content()
	if err != nil {
		return nil, err
	}
	return []Part{{Content: content}}, nil
}

func readJSONParts(r *statement.Reader) (parts []Part, err error) {
	for {
		d, start, err := r.Next()
		if errors.Is(err, io.EOF) && len(parts) > 0 {
			return parts, nil
		}
		if err != nil {
			return nil, fault.Usage.Errorf("it is not valid JSON: %w", err)
		}
		content, err := document{d}.content()
		if err != nil {
			return nil, err
		}
		if last := len(parts) - 1; last >= 0 && parts[last].Content == content && !IsBundle(content.Type) {
			parts[last].End = r.Offset()
		} else {
			parts = append(parts, Part{content, start, r.Offset()})
		}
	}
}

// content finds the one format that the document has.
func (d document) content() (found Content, err error) {
	for _, f := range table {
		if f.recognise == nil || !f.recognise(d) {
			continue
		}
		if found.Type != "" {
			return Content{}, fault.Usage.Errorf("it is both %s and %s", found, f.content(d))
		}
		found = f.content(d)
	}
	if found.Type == "" {
		return Content{}, ErrUnknown
	}
	return found, nil
}

// Older bundles give their version as a parameter, which an artifact type cannot have.
var bundleVersion = regexp.MustCompile(`(?:\.v|version=)(\d+\.\d+)`)

func (f format) content(d document) Content {
	c := Content{Title: f.title, Type: f.types[0], isVEX: f.name == VEX}
	if c.Type == typeBundle {
		if match := bundleVersion.FindStringSubmatch(d.Fields["mediaType"]); match != nil {
			c.Type = bundleTypes + ".v" + match[1] + "+json"
		}
		c.bundleContent = contentSignature
		if d.has("dsseEnvelope") {
			c.bundleContent = contentEnvelope
		}
	}
	c.LayerType = cmp.Or(f.layerType, c.Type)
	if inner := d.Opened(); f.isWrapper() && inner.IsStatement() {
		c.Predicate = inner.PredicateType()
		c.isVEX = predicateMayBeVEX(c.Predicate) && document{inner}.onlyVulnerabilities("predicate.")
	}
	return c
}
