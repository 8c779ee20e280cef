package option

import (
	"errors"
	"strconv"
	"time"

	"github.com/spf13/cobra"

	"github.com/affix-oci/affix/internal/connect"
	"github.com/affix-oci/affix/internal/store/layout"
	"github.com/affix-oci/affix/internal/store/registry"
)

// Target is the flags that say which store a reference names, and how to open it.
type Target struct {
	Remote
	connect.Syntax
	// Accept narrows the manifest types that a registry is asked for.
	Accept []string
	// UnpackLimit replaces the default bound on a layout in a compressed archive.
	UnpackLimit Size

	isDestination bool
	spec          string
	convention    layout.Convention
	wait          Span
	ownTags       *bool // nil unless the command changes referrers
	chunkSize     Size
	referrersRepo string
	opener        *connect.Opener
}

// Bind adds the flags that every command with a store has.
func (t *Target) Bind(cmd *cobra.Command) {
	defer Connecting.Collect(cmd)()
	t.bind(cmd, "", bindNetwork(cmd.Flags()))
	cmd.ValidArgsFunction = func(_ *cobra.Command, args []string, typed string) ([]string, cobra.ShellCompDirective) {
		if len(args) > 0 {
			return nil, cobra.ShellCompDirectiveDefault
		}
		return t.completeTags(typed)
	}
}

// BindPair adds the flags of a source and a destination.
func BindPair(cmd *cobra.Command, from, to *Target) {
	defer Connecting.Collect(cmd)()
	bindTwo(cmd, from, to)
	to.isDestination = true
	to.BindReferrerWrites()
	to.BindUploads()
}

// BindTwoSources adds the flags of two stores that are only read.
func BindTwoSources(cmd *cobra.Command, from, to *Target) {
	defer Connecting.Collect(cmd)()
	bindTwo(cmd, from, to)
	to.BindReferrers()
	cmd.Flags().BoolFunc("oci-layout", "both references are image layouts", func(text string) (err error) {
		from.IsLayout, err = strconv.ParseBool(text)
		to.IsLayout = from.IsLayout
		return err
	})
	cmd.Flags().Func("oci-layout-path", "image layout `path` that holds both references", func(path string) error {
		from.LayoutPath, to.LayoutPath = path, path
		return nil
	})
	cmd.Flags().BoolFunc("plain-http", "use HTTP without TLS for both references", func(text string) error {
		return errors.Join(cmd.Flags().Set("from-plain-http", text), cmd.Flags().Set("to-plain-http", text))
	})
}

func bindTwo(cmd *cobra.Command, from, to *Target) {
	shared := bindNetwork(cmd.Flags())
	from.bind(cmd, "from-", shared)
	to.bind(cmd, "to-", shared)
	from.BindReferrers()
	from.BindReferrersRepo()
	to.BindReferrersRepo()
	cmd.ValidArgsFunction = func(_ *cobra.Command, args []string, typed string) ([]string, cobra.ShellCompDirective) {
		if len(args) > 0 {
			return to.completeTags(typed)
		}
		return from.completeTags(typed)
	}
}

func (t *Target) bind(cmd *cobra.Command, prefix string, shared *connect.Network) {
	t.Remote.bind(cmd, prefix, shared)
	cmd.Flags().BoolVar(&t.IsLayout, prefix+"oci-layout", false, "the reference is an image layout: path[:tag|@digest]")
	cmd.Flags().StringVar(&t.LayoutPath, prefix+"oci-layout-path", "", "image layout `path`; the whole reference is then a tag or digest in it")
	Exclusive(cmd, prefix+"oci-layout", prefix+"oci-layout-path")
}

// BindUploads adds the flag of a command that uploads blobs.
func (t *Target) BindUploads() {
	defer Connecting.Collect(t.cmd)()
	t.cmd.Flags().Var(&t.chunkSize, "chunk-size", "upload large blobs in chunks of this size, such as 32MiB, instead of one stream")
}

// BindUnpackLimit adds the flag of a command that reads bundles.
func BindUnpackLimit(cmd *cobra.Command, limit *Size) {
	cmd.Flags().Var(limit, "max-unpack-size", "size limit for unpacking a compressed archive (default 1GiB or 100 times its size, whichever is more)")
}

// Opener returns the one opener that the parsed flags describe.
func (t *Target) Opener() *connect.Opener {
	if t.opener == nil {
		t.opener = &connect.Opener{
			Syntax: t.Syntax, Registries: t.Registries(), FlagPrefix: t.prefix, IsDestination: t.isDestination,
			Registry:      registry.Options{Referrers: t.referrersMode(), ReferrersWait: time.Duration(t.wait), ChunkSize: int64(t.chunkSize), Accept: t.Accept},
			Layout:        layout.Options{Referrers: t.convention, UnpackLimit: int64(t.UnpackLimit)},
			TagsReferrers: t.TagsReferrers, ReferrersRepo: t.referrersRepo,
		}
	}
	return t.opener
}
