package compression

import (
	"bytes"
	"errors"
	"io"
	"testing"
)

func TestMixedStreamReadsAsOne(t *testing.T) {
	part := bytes.Repeat([]byte("the same words "), 40_000)
	for _, format := range []Format{Gzip, Zstd} {
		var out bytes.Buffer
		w := format.NewMixedWriter(&out)
		for _, storing := range []bool{true, false, false, true, false} {
			err := w.SetStoring(storing)
			if _, writeErr := w.Write(part); errors.Join(err, writeErr) != nil {
				t.Fatal(err, writeErr)
			}
		}
		if err := w.Close(); err != nil {
			t.Fatal(err)
		}
		if stored := 2 * len(part); out.Len() < stored || out.Len() > stored+stored/20 {
			t.Errorf("%s: %d bytes, where %d are stored and the rest compresses well", format, out.Len(), stored)
		}
		r, told, err := NewReader(&out)
		if err != nil {
			t.Fatal(err)
		}
		if got, err := io.ReadAll(r); err != nil || told != format || !bytes.Equal(got, bytes.Repeat(part, 5)) {
			t.Errorf("%s: read %d bytes as %q: %v", format, len(got), told, err)
		}
	}
}
