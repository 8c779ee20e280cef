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
