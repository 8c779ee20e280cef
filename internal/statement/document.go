// Package statement opens DSSE envelopes and Sigstore bundles, down to the in-toto statement and its predicate.
package statement

import (
	"cmp"
	"strings"
)

// MaxValue is the longest field name or value that is kept, in bytes.
const MaxValue = 2048

const statementTypes = "https://in-toto.io/Statement/"

// Document holds a few fields of a file.
type Document struct {
	// Fields maps a path such as "runs[].tool" to the first string found there.
	Fields map[string]string
	// Contexts are the first few values of the JSON-LD field @context.
	Contexts []string
	// Payload is the JSON inside a DSSE envelope, if there is any.
	Payload *Document
}

// NewDocument returns a document without fields.
func NewDocument() Document { return Document{Fields: map[string]string{}} }

// Set keeps the first value of a path that is not empty.
func (d Document) Set(path, value string) {
	if d.Fields[path] == "" {
		d.Fields[path] = value
	}
}

// IsStatement reports whether the document itself is an in-toto statement.
func (d Document) IsStatement() bool {
	return strings.HasPrefix(d.Fields["_type"], statementTypes)
}

// Opened returns what is inside an envelope or a bundle. Any other document is returned as it is.
func (d Document) Opened() Document { return *cmp.Or(d.Payload, &d) }

// PredicateType returns that of a statement. Some protobuf encoders keep the field's own name.
func (d Document) PredicateType() string {
	return cmp.Or(d.Fields["predicateType"], d.Fields["predicate_type"])
}

// Paths is a set of fields to keep.
type Paths map[string]bool

var ownFields = WithParents("_type", "predicateType", "predicate_type", "payload", "dsseEnvelope.payload")

// WithParents returns the set of the paths, and of all paths that lead to them.
func WithParents(paths ...string) Paths {
	set := Paths{}
	for _, path := range paths {
		for i, c := range path + "." {
			if c == '.' || c == '[' {
				set[path[:i]] = true
			}
		}
	}
	return set
}
