// Package textfile reads text the way editors and shells save it.
package textfile

import (
	"bufio"
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"unicode/utf8"

	"golang.org/x/text/encoding/unicode"

	"github.com/affix-oci/affix/internal/fault"
)

// Decode returns data as UTF-8 without a byte-order mark.
func Decode(data []byte) ([]byte, error) {
	r, err := NewReader(bytes.NewReader(data))
	if err != nil {
		return nil, err
	}
	text, err := io.ReadAll(r)
	return text, fault.Usage.Wrap(err)
}

// NewReader is Decode for a stream.
func NewReader(r io.Reader) (io.Reader, error) {
	buffered := bufio.NewReader(r)
	start, err := buffered.Peek(4)
	if err != nil && !errors.Is(err, io.EOF) {
		return nil, err
	}
	var order unicode.Endianness
	switch {
	case bytes.HasPrefix(start, []byte("\xff\xfe\x00\x00")), bytes.HasPrefix(start, []byte("\x00\x00\xfe\xff")):
		return nil, fault.Usage.Errorf("the text is UTF-32; save it as UTF-8")
	// Text has no NUL, so one in the first character gives away unmarked UTF-16.
	case bytes.HasPrefix(start, []byte("\xff\xfe")), len(start) > 1 && start[0] != 0 && start[1] == 0:
		order = unicode.LittleEndian
	case bytes.HasPrefix(start, []byte("\xfe\xff")), len(start) > 1 && start[0] == 0 && start[1] != 0:
		order = unicode.BigEndian
	case bytes.HasPrefix(start, []byte("\xef\xbb\xbf")):
		_, err := buffered.Discard(3)
		return buffered, err
	default:
		return buffered, nil
	}
	return unicode.UTF16(order, unicode.UseBOM).NewDecoder().Reader(buffered), nil
}

// Unmarshal decodes JSON in any encoding that Decode takes. Errors carry a line and column.
func Unmarshal[T any](data []byte, into *T) error {
	text, err := Decode(data)
	if err != nil {
		return err
	}
	// encoding/json would quietly turn a legacy code page into U+FFFD.
	if at := firstInvalidByte(text); at >= 0 {
		return fault.Usage.Errorf("%s: byte 0x%02x is not UTF-8; save the file as UTF-8", position(text, at), text[at])
	}
	err = json.Unmarshal(text, into)
	if syntax, ok := errors.AsType[*json.SyntaxError](err); ok {
		return fault.Usage.Errorf("%s: %w", position(text, int(syntax.Offset)-1), err)
	}
	if wrong, ok := errors.AsType[*json.UnmarshalTypeError](err); ok {
		return fault.Usage.Errorf("%s: found a JSON %s where %s belongs",
			position(text, int(wrong.Offset)-1), wrong.Value, jsonName(wrong.Type.Kind().String()))
	}
	return fault.Usage.Wrap(err)
}

func jsonName(goKind string) string {
	switch goKind {
	case "map", "struct":
		return "an object"
	case "slice":
		return "an array"
	case "string":
		return "a quoted string"
	case "bool":
		return "true or false"
	default:
		return "a number"
	}
}

func firstInvalidByte(text []byte) int {
	for at := 0; at < len(text); {
		r, size := utf8.DecodeRune(text[at:])
		if r == utf8.RuneError && size == 1 {
			return at
		}
		at += size
	}
	return -1
}

func position(text []byte, offset int) string {
	before := text[:min(max(offset, 0), len(text))]
	lineStart := bytes.LastIndexByte(before, '\n') + 1
	return fmt.Sprintf("line %d, column %d", bytes.Count(before, []byte("\n"))+1, utf8.RuneCount(before[lineStart:])+1)
}
