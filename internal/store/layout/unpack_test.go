package layout

import (
	"bytes"
	"io"
	"testing"
)

func TestAStreamIsJudgedByItsWholeSize(t *testing.T) {
	const size, gib = 20 << 20, 1 << 30
	data := bytes.Repeat([]byte("0123456789abcdef"), size/16)
	pipe := bytes.NewReader(data)
	s := &stream{source: pipe}
	defer s.close()
	start := make([]byte, 1000)
	if _, err := io.ReadFull(s, start); err != nil {
		t.Fatal(err)
	}
	if limit, err := s.limitFor(gib); limit != gib || err != nil || pipe.Len() != size-len(start) {
		t.Fatalf("within the limit: %d, %v, with %d bytes left in the pipe", limit, err, pipe.Len())
	}
	for _, unpacked := range []int64{gib + 1, 200 * size} {
		if limit, err := s.limitFor(unpacked); limit != 100*size || err != nil {
			t.Fatalf("the limit for %d bytes: %d, %v", unpacked, limit, err)
		}
	}
	if rest, err := io.ReadAll(s); err != nil || !bytes.Equal(append(start, rest...), data) {
		t.Fatalf("the rest has %d bytes: %v", len(rest), err)
	}
}
