package statement

import (
	"encoding/base64"
	"io"
	"strings"

	"github.com/affix-oci/affix/internal/jsonstream"
)

const maxContexts = 16

// Reader keeps a few fields of each JSON document, so that its memory does not grow with the file.
type Reader struct {
	*jsonstream.Reader
	fields Paths
	// inPayload keeps an envelope inside an envelope from being opened.
	inPayload bool
	doc       Document
}

// NewReader returns a reader that keeps these fields of each document, and those that show a statement.
func NewReader(in io.Reader, fields Paths) *Reader {
	return &Reader{Reader: jsonstream.NewReader(in), fields: fields}
}

// Next reads the next document. It returns io.EOF if only white space is left.
func (r *Reader) Next() (d Document, start int64, err error) {
	if r.AtEnd() {
		return d, 0, io.EOF
	}
	r.doc, start = NewDocument(), r.Offset()
	err = r.Object(r.value)
	return r.doc, start, err
}

func (r *Reader) value(path string) error {
	if !r.fields[path] && !ownFields[path] {
		return r.Skip()
	}
	r.doc.Set(path, "")
	switch {
	case r.Starts('{'):
		return r.Object(func(name string) error { return r.value(path + "." + name) })
	case r.Starts('['):
		return r.Array(func() error { return r.value(path + "[]") })
	case (path == "payload" || path == "dsseEnvelope.payload") && !r.inPayload:
		return r.Text(r.payload)
	}
	isString := r.Starts('"')
	text, _, err := r.String(MaxValue)
	r.doc.Set(path, text)
	if isString && strings.HasPrefix(path, "@context") && len(r.doc.Contexts) < maxContexts {
		r.doc.Contexts = append(r.doc.Contexts, text)
	}
	return err
}

// payload reads the base64 of a JSON document. A payload of another sort is no error.
func (r *Reader) payload(encoded io.Reader) error {
	inner := NewReader(decodeBase64(encoded), r.fields)
	inner.inPayload = true
	if d, _, err := inner.Next(); err == nil && inner.AtEnd() {
		r.doc.Payload = &d
	}
	return nil
}

// decodeBase64 takes either alphabet, with padding or without, as DSSE allows.
func decodeBase64(encoded io.Reader) io.Reader {
	return base64.NewDecoder(base64.RawStdEncoding, standardAlphabet{encoded})
}

type standardAlphabet struct{ io.Reader }

func (s standardAlphabet) Read(p []byte) (int, error) {
	n, err := s.Reader.Read(p)
	for i, c := range p[:n] {
		switch c {
		case '=':
			p[i] = '\n' // which the decoder skips
		case '-':
			p[i] = '+'
		case '_':
			p[i] = '/'
		}
	}
	return n, err
}
