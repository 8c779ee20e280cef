// Package textfile reads text the way editors and shells save it.
package textfile

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"unicode/utf8"

	"golang.org/x/text/encoding/unicode"

	"github.com/affix-oci/affix/internal/fault"
)

// Decode returns data as UTF-8 without a byte-order mark.
func Decode(data []byte) ([]byte, error) {
	var order unicode.Endianness
	switch {
	case bytes.HasPrefix(data, []byte("\xff\xfe\x00\x00")), bytes.HasPrefix(data, []byte("\x00\x00\xfe\xff")):
		return nil, fault.Usage.Errorf("the text is UTF-32; save it as UTF-8")
	// Text has no NUL, so one in the first character gives away unmarked UTF-16.
	case bytes.HasPrefix(data, []byte("\xff\xfe")), len(data) > 1 && data[0] != 0 && data[1] == 0:
		order = unicode.LittleEndian
	case bytes.HasPrefix(data, []byte("\xfe\xff")), len(data) > 1 && data[0] == 0 && data[1] != 0:
		order = unicode.BigEndian
	default:
		return bytes.TrimPrefix(data, []byte("\xef\xbb\xbf")), nil
	}
	text, err := unicode.UTF16(order, unicode.UseBOM).NewDecoder().Bytes(data)
	return text, fault.Usage.Wrap(err)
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
