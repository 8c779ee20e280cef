package jsonstream

import (
	"fmt"
	"io"
	"strconv"
	"strings"
	"unicode/utf16"
	"unicode/utf8"
)

// String returns a string, or "" for a value of another type. One that is longer than limit is skipped, and does not fit.
func (r *Reader) String(limit int) (text string, fits bool, _ error) {
	if !r.take('"') {
		return "", true, r.Skip()
	}
	for {
		piece, more, err := r.piece()
		if len(text)+len(piece) > limit {
			if more {
				err = r.skipString()
			}
			return "", false, err
		}
		if text += string(piece); !more {
			return text, true, err
		}
	}
}

// Scalar is String that also gives a number as it is written.
func (r *Reader) Scalar(limit int) (text string, fits bool, _ error) {
	if c, _ := r.Peek(); c < '0' || c > '9' {
		return r.String(limit)
	}
	text, err := r.literal()
	return text, true, err
}

// Text hands read the content of a string as a stream, and skips what that leaves. A value of another type is skipped.
func (r *Reader) Text(read func(io.Reader) error) error {
	if !r.take('"') {
		return r.Skip()
	}
	content := &text{from: r, more: true}
	readErr := read(content)
	if content.more {
		content.err = r.skipString()
	}
	if content.err != nil {
		return content.err
	}
	return readErr
}

type text struct {
	from *Reader
	rest []byte
	more bool
	err  error
}

func (t *text) Read(p []byte) (n int, _ error) {
	for n < len(p) && (t.more || len(t.rest) > 0) {
		if len(t.rest) == 0 {
			t.rest, t.more, t.err = t.from.piece()
		}
		copied := copy(p[n:], t.rest)
		n, t.rest = n+copied, t.rest[copied:]
	}
	switch {
	case n > 0 || len(p) == 0:
		return n, nil
	case t.err != nil:
		return 0, t.err
	}
	return 0, io.EOF
}

func (r *Reader) skipString() error {
	for {
		if _, more, err := r.piece(); !more {
			return err
		}
	}
}

// piece returns the next stretch of a string, which is valid until the next read.
func (r *Reader) piece() (piece []byte, more bool, _ error) {
	if err := r.need(1); err != nil {
		return nil, false, err
	}
	rest, length := r.buffer[r.at:], 0
	for length < len(rest) && rest[length] >= ' ' && rest[length] != '"' && rest[length] != '\\' {
		length++
	}
	switch {
	case length < len(rest) && rest[length] == '"':
		r.at += length + 1
		return rest[:length], false, nil
	case length > 0:
		r.at += length
		return rest[:length], true, nil
	case rest[0] != '\\':
		return nil, false, fmt.Errorf("a string has a control character at byte %d", r.Offset()+1)
	}
	c, ok := r.escape()
	if !ok {
		return nil, false, fmt.Errorf("a string has an invalid escape at byte %d", r.Offset()+1)
	}
	return utf8.AppendRune(nil, c), true, nil
}

func (r *Reader) escape() (c rune, ok bool) {
	if r.need(2) != nil {
		return 0, false
	}
	if i := strings.IndexByte(`"\/bfnrt`, r.buffer[r.at+1]); i >= 0 {
		r.at += 2
		return rune("\"\\/\b\f\n\r\t"[i]), true
	}
	if c, ok = r.peekCodeUnit(); !ok {
		return 0, false
	}
	r.at += codeUnitLength
	if utf16.IsSurrogate(c) {
		low, _ := r.peekCodeUnit()
		if c = utf16.DecodeRune(c, low); c != utf8.RuneError {
			r.at += codeUnitLength
		}
	}
	return c, true
}

const codeUnitLength = len(`\u0041`)

func (r *Reader) peekCodeUnit() (rune, bool) {
	if r.need(codeUnitLength) != nil || string(r.buffer[r.at:r.at+2]) != `\u` {
		return 0, false
	}
	unit, err := strconv.ParseUint(string(r.buffer[r.at+2:r.at+codeUnitLength]), 16, 16)
	return rune(unit), err == nil
}
