package bundle

import (
	"context"
	"io"

	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/store"
	"github.com/affix-oci/affix/internal/store/layout"
)

// Stream is the path of standard input or standard output.
const Stream = "-"

// Open opens a backup for reading. An unpackLimit of zero means the default.
func Open(ctx context.Context, path string, stdin io.Reader, unpackLimit int64) (*layout.Layout, error) {
	opts := layout.Options{Access: store.Read, UnpackLimit: unpackLimit}
	switch path {
	case "":
		return nil, fault.Usage.Errorf("the path of the backup is empty")
	case Stream:
		return layout.Receive(ctx, "standard input", stdin, opts)
	}
	return layout.Open(ctx, path, opts)
}

// IsAt reports whether there is a bundle at path. What cannot be read there fails whoever writes to it.
func IsAt(ctx context.Context, path string) bool {
	l, err := layout.Open(ctx, path, layout.Options{Access: store.Read})
	if err != nil {
		return false
	}
	defer l.Close()
	return l.IsBundle()
}
