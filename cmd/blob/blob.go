// Package blob is the blob commands.
package blob

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/affix-oci/affix/internal/display"
	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/reference"
	"github.com/affix-oci/affix/internal/store"
)

// New returns the command with its subcommands.
func New(console *display.Console) *cobra.Command {
	cmd := &cobra.Command{Use: "blob", Short: "Fetch, push and delete blobs"}
	cmd.AddCommand(newFetch(console), newPush(console), newDelete(console))
	return cmd
}

func needDigest(ref reference.Reference) error {
	if ref.Digest == "" {
		return fault.Usage.Errorf("a blob has no tag; write %s@DIGEST", ref.Path())
	}
	return nil
}

func describe(ctx context.Context, s store.Store, ref reference.Reference) (oci.Descriptor, error) {
	size, err := s.StatBlob(ctx, ref.Digest)
	if err == nil && size < 0 {
		err = fault.Unsupported.Errorf("the registry does not report the size of the blob")
	}
	return oci.Descriptor{MediaType: oci.MediaTypeBytes, Digest: ref.Digest, Size: size}, err
}
