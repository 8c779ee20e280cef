package upload

import (
	"fmt"
	"strings"
	"testing"
)

func FuzzUploadOffsets(f *testing.F) {
	f.Add("bytes=0-99")
	f.Add("0-0")
	f.Fuzz(func(t *testing.T, value string) {
		if offset, ok := parseOffset(value); ok && (offset < 2 || !strings.HasSuffix(value, fmt.Sprint(offset-1))) {
			t.Fatalf("the offset %d", offset)
		}
	})
}
