package statement

import (
	"bufio"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"strings"
)

const (
	maxNesting  = 10_000 // as in encoding/json
	maxContexts = 16
	// ignored is the path of every value that is not asked for.
	ignored = "-"
)

// Reader reads JSON of any size in constant memory. encoding/json cannot: it
// holds each string whole, and the payload of an envelope is one string.
type Reader struct {
	in     *bufio.Reader
	fields Paths
	// offset counts the bytes that have been read.
	offset int64
	// inPayload keeps an envelope inside an envelope from being opened.
	inPayload bool
	doc       Document
}

// NewReader returns a reader that keeps these fields of each document, and those that show a statement.
func NewReader(in *bufio.Reader, fields Paths) *Reader { return &Reader{in: in, fields: fields} }

// Offset returns how many bytes have been read.
func (r *Reader) Offset() int64 { return r.offset }

// Next reads the next document. It returns io.EOF if only white space is left.
func (r *Reader) Next() (d Document, start int64, err error) {
	if _, err := r.peek(); errors.Is(err, io.ErrUnexpectedEOF) {
		return d, 0, io.EOF
	}
	r.doc, start = NewDocument(), r.offset
	err = r.value("", 0)
	return r.doc, start, err
}

func (r *Reader) readByte() (byte, error) {
	c, err := r.in.ReadByte()
	if err == nil {
		r.offset++
	} else if errors.Is(err, io.EOF) {
		err = io.ErrUnexpectedEOF
	}
	return c, err
}

func (r *Reader) unreadByte() {
	_ = r.in.UnreadByte() // cannot fail right after a read
	r.offset--
}

// peek skips white space, and returns the next byte without reading it.
func (r *Reader) peek() (byte, error) {
	for {
		c, err := r.readByte()
		if err != nil {
			return 0, err
		}
		if c != ' ' && c != '\n' && c != '\r' && c != '\t' {
			r.unreadByte()
			return c, nil
		}
	}
}

// take reads the next byte if it is want.
func (r *Reader) take(want byte) bool {
	c, err := r.peek()
	if err == nil && c == want {
		_, _ = r.readByte()
	}
	return err == nil && c == want
}

func (r *Reader) expect(want byte) error {
	if r.take(want) {
		return nil
	}
	return r.unexpected()
}

func (r *Reader) unexpected() error {
	c, err := r.peek()
	if err != nil {
		return err
	}
	return fmt.Errorf("unexpected %q at byte %d", c, r.offset+1)
}

func (r *Reader) value(path string, depth int) error {
	if r.fields[path] || ownFields[path] {
		r.doc.Set(path, "")
	} else if depth > 0 {
		path = ignored
	}
	switch {
	case depth > maxNesting:
		return fmt.Errorf("it nests deeper than %d levels", maxNesting)
	case r.take('{'):
		return r.items('}', func() error { return r.member(path, depth) })
	case r.take('['):
		return r.items(']', func() error { return r.value(path+"[]", depth+1) })
	case r.take('"'):
		return r.stringValue(path)
	}
	return r.literal()
}

// items reads the rest of an object or an array.
func (r *Reader) items(end byte, item func() error) error {
	if r.take(end) {
		return nil
	}
	for {
		if err := item(); err != nil {
			return err
		}
		if !r.take(',') {
			return r.expect(end)
		}
	}
}

func (r *Reader) member(parent string, depth int) error {
	if err := r.expect('"'); err != nil {
		return err
	}
	name, err := r.shortString(parent != ignored)
	if err != nil {
		return err
	}
	if err := r.expect(':'); err != nil {
		return err
	}
	if depth > 0 {
		name = parent + "." + name
	}
	return r.value(name, depth+1)
}

func (r *Reader) stringValue(path string) error {
	if (path == "payload" || path == "dsseEnvelope.payload") && !r.inPayload {
		return r.payload()
	}
	text, err := r.shortString(path != ignored)
	if path != ignored {
		r.doc.Set(path, text)
	}
	if strings.HasPrefix(path, "@context") && len(r.doc.Contexts) < maxContexts {
		r.doc.Contexts = append(r.doc.Contexts, text)
	}
	return err
}

// literal reads a number, true, false or null.
func (r *Reader) literal() error {
	var text []byte
	for len(text) < MaxValue {
		c, err := r.readByte()
		if err != nil {
			return err
		}
		if c <= ' ' || c == ',' || c == ']' || c == '}' {
			r.unreadByte()
			break
		}
		text = append(text, c)
	}
	if !json.Valid(text) {
		return fmt.Errorf("no value at byte %d", r.offset-int64(len(text))+1)
	}
	return nil
}

// shortString reads the rest of a string. It returns "" unless the string is wanted and at most MaxValue long.
func (r *Reader) shortString(wanted bool) (string, error) {
	var text []byte
	for {
		c, more, err := r.stringByte()
		if !more {
			return string(text), err
		}
		if len(text) == MaxValue {
			text, wanted = nil, false
		}
		if wanted {
			text = append(text, c)
		}
	}
}

// stringByte returns the next byte of a string, until its closing quote. No field of
// interest needs an escape beyond ASCII, so such an escape is returned as it is written.
func (r *Reader) stringByte() (c byte, more bool, err error) {
	c, err = r.readByte()
	switch {
	case err != nil || c == '"':
		return 0, false, err
	case c < ' ':
		return 0, false, fmt.Errorf("a string has a control character at byte %d", r.offset)
	case c != '\\':
		return c, true, nil
	}
	size := 1
	if next, _ := r.in.Peek(1); string(next) == "u" {
		size = len("u0041")
	}
	escape, _ := r.in.Peek(size) // a short one is invalid below
	var text string
	if json.Unmarshal([]byte(`"\`+string(escape)+`"`), &text) != nil {
		return 0, false, fmt.Errorf("a string has an invalid escape at byte %d", r.offset)
	}
	if len(text) != 1 {
		return c, true, nil
	}
	r.offset += int64(size)
	_, err = r.in.Discard(size)
	return text[0], err == nil, err
}

// payload reads the rest of a string as the base64 of a JSON document. A payload of another sort is no error.
func (r *Reader) payload() error {
	encoded := &base64String{from: r, more: true}
	inner := Reader{in: bufio.NewReader(base64.NewDecoder(base64.RawStdEncoding, encoded)), fields: r.fields, inPayload: true}
	if d, _, err := inner.Next(); err == nil {
		if _, _, err := inner.Next(); errors.Is(err, io.EOF) {
			r.doc.Payload = &d
		}
	}
	_, err := io.Copy(io.Discard, encoded)
	return err
}

// base64String reads a string in either alphabet of base64, as DSSE allows, and gives the standard one without padding.
type base64String struct {
	from *Reader
	more bool
	err  error
}

func (s *base64String) Read(p []byte) (n int, err error) {
	for n < len(p) && s.more {
		var c byte
		c, s.more, s.err = s.from.stringByte()
		switch {
		case !s.more || c == '=':
			continue
		case c == '-':
			c = '+'
		case c == '_':
			c = '/'
		}
		p[n] = c
		n++
	}
	if n == 0 && !s.more && s.err == nil {
		return 0, io.EOF
	}
	return n, s.err
}
