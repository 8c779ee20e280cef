package jsonstream

import (
	"bytes"
	"encoding/json"
	"io"
	"strings"
	"testing"
	"testing/iotest"
	"unicode/utf8"
)

// FuzzReader holds the reader to encoding/json, with input that arrives byte by byte.
func FuzzReader(f *testing.F) {
	for _, seed := range []string{
		`{"a":[1,true,null,{"b":"c"}]}`, `"\u00e9\ud83d\ude00\ud83d!\n\/"`, `"\ud83d"`, `{"a":}`, `[1,]`, `"\x"`, `"a`, "\"\x01\"", `{"a" 1}`, `{1:2}`, `[] x`, `-`,
		`"` + strings.Repeat(`long \"`, 100) + `"`, strings.Repeat("[", MaxNesting+1) + strings.Repeat("]", MaxNesting+1),
	} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		open := func() *Reader { return NewReader(iotest.OneByteReader(strings.NewReader(text + " "))) }
		r, copied := open(), &bytes.Buffer{}
		isValid := r.Copy(copied, r.Skip) == nil && r.AtEnd()
		if isValid != json.Valid([]byte(text)) && (isValid || len(text) < maxName) {
			t.Fatalf("valid: %t", isValid)
		}
		if isValid && copied.String() != strings.Trim(text, " \t\r\n") {
			t.Fatalf("copied %q", copied)
		}
		var want string
		if !isValid || !utf8.ValidString(text) || json.Unmarshal([]byte(text), &want) != nil {
			return
		}
		if got, fits, err := open().String(len(want)); got != want || !fits || err != nil {
			t.Fatalf("the string is %q: %v", got, err)
		}
		if r = open(); want != "" {
			if _, fits, err := r.String(len(want) - 1); fits || err != nil || !r.AtEnd() {
				t.Fatalf("a string over the limit: %t, %v", fits, err)
			}
		}
		var streamed strings.Builder
		if err := open().Text(func(r io.Reader) error { _, err := io.Copy(&streamed, r); return err }); err != nil || streamed.String() != want {
			t.Fatalf("the stream is %q: %v", streamed.String(), err)
		}
	})
}
