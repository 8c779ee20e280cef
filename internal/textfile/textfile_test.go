package textfile

import (
	"bytes"
	"strings"
	"testing"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"

	"github.com/affix-oci/affix/internal/fault"
)

func TestErrorsSayWhere(t *testing.T) {
	for text, want := range map[string]string{
		"{\r\n \"é\": x}":                 "line 2, column 7",
		"{\"a\": \"caf\xe9\"}":            "line 1, column 11: byte 0xe9 is not UTF-8",
		"{\"a\": [\n]}":                   "found a JSON array where a quoted string belongs",
		"":                                "line 1, column 1",
		"\xff\xfe\x00\x00{\x00\x00\x00":   "UTF-32",
		"\xff\xfe{\x00\n\x00'\x00a\x00":   "line 2, column 1",
		"\xef\xbb\xbf{\"a\": \"b\"} more": "line 1, column 12",
	} {
		var value map[string]string
		if err := Unmarshal([]byte(text), &value); !fault.Usage.Matches(err) || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", text, err, want)
		}
	}
}

func FuzzEveryEncodingGivesTheSameText(f *testing.F) {
	f.Add(`"a": "café 日本 😀"}`)
	f.Fuzz(func(t *testing.T, rest string) {
		var value map[string]string
		if err := Unmarshal([]byte(rest), &value); err != nil && !fault.Usage.Matches(err) {
			t.Fatal(err)
		}
		if !utf8.ValidString(rest) || strings.Contains(rest, "\x00") {
			return
		}
		text := []byte("{" + rest)
		for _, e := range []encoding.Encoding{
			unicode.UTF8, unicode.UTF8BOM,
			unicode.UTF16(unicode.LittleEndian, unicode.UseBOM), unicode.UTF16(unicode.BigEndian, unicode.UseBOM),
			unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM), unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM),
		} {
			saved, _ := e.NewEncoder().Bytes(text)
			if got, err := Decode(saved); err != nil || !bytes.Equal(got, text) {
				t.Fatalf("%v: %q, %v", e, got, err)
			}
		}
	})
}
