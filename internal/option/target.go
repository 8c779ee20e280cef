package option

import (
	"context"
	"os"
	"time"

	"github.com/sirupsen/logrus"
	"github.com/spf13/cobra"

	"github.com/affix-oci/affix/internal/download"
	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/reference"
	"github.com/affix-oci/affix/internal/removal/held"
	"github.com/affix-oci/affix/internal/store"
	"github.com/affix-oci/affix/internal/store/cache"
	"github.com/affix-oci/affix/internal/store/layout"
	"github.com/affix-oci/affix/internal/store/registry"
)

// Target is the store that a reference names: a registry, or a layout if a flag says so.
type Target struct {
	Remote
	// Accept narrows the manifest types that a registry is asked for.
	Accept []string
	// UnpackLimit replaces the default bound on a layout in a compressed archive.
	UnpackLimit Size

	isLayout      bool
	layoutPath    string
	spec          string
	convention    layout.Convention
	wait          Span
	ownTags       *bool // nil unless the command changes referrers
	chunkSize     Size
	referrersRepo string
	cacheDir      string
	// openedLayout saves unpacking an archive a second time. The next Open takes it.
	openedLayout *layout.Layout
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
	shared := bindNetwork(cmd.Flags())
	from.bind(cmd, "from-", shared)
	to.bind(cmd, "to-", shared)
	from.BindReferrers()
	to.BindReferrerWrites()
	from.BindReferrersRepo()
	to.BindReferrersRepo()
	to.BindUploads()
	cmd.ValidArgsFunction = func(_ *cobra.Command, args []string, typed string) ([]string, cobra.ShellCompDirective) {
		if len(args) > 0 {
			return to.completeTags(typed)
		}
		return from.completeTags(typed)
	}
}

func (t *Target) bind(cmd *cobra.Command, prefix string, shared *network) {
	t.Remote.bind(cmd, prefix, shared)
	cmd.Flags().BoolVar(&t.isLayout, prefix+"oci-layout", false, "the reference is an image layout: path[:tag|@digest]")
	cmd.Flags().StringVar(&t.layoutPath, prefix+"oci-layout-path", "", "image layout `path`; the whole reference is then a tag or digest in it")
	Exclusive(cmd, prefix+"oci-layout", prefix+"oci-layout-path")
}

// BindUploads adds the flag of a command that uploads blobs.
func (t *Target) BindUploads() {
	defer Connecting.Collect(t.cmd)()
	t.cmd.Flags().Var(&t.chunkSize, "chunk-size", "upload large blobs in chunks of this size, such as 32MiB, instead of one stream")
}

// Parse reads a reference that may have no name, or several tags.
func (t *Target) Parse(text string) (reference.Reference, error) {
	switch {
	case t.layoutPath != "":
		ref, err := reference.InLayout(t.layoutPath, text)
		if reference.StartsWithRegistry(text) {
			ref.Within, _, _ = reference.SplitFullName(text)
		}
		return ref, err
	case t.isLayout:
		return reference.ParseLayout(text)
	}
	return reference.ParseRegistry(text)
}

// ParseDestination is Parse for a reference that is written to.
func (t *Target) ParseDestination(text string) (reference.Reference, error) {
	ref, err := t.Parse(text)
	if err == nil && ref.IgnoredTag != "" {
		logrus.Infof("a reference with a digest sets no tag; leave the digest out to set %s", ref.IgnoredTag)
	}
	return ref, err
}

// ParseOne reads a reference to exactly one manifest or blob.
func (t *Target) ParseOne(text string) (reference.Reference, error) {
	ref, err := t.Parse(text)
	switch {
	case err != nil:
	case ref.Name() == "":
		err = fault.Usage.Errorf("%q has no tag or digest; write %s:TAG or %s@DIGEST", text, ref.Path(), ref.Path())
	case len(ref.Tags) > 1:
		err = fault.Usage.Errorf("%q has several tags, and one is needed", text)
	}
	return ref, err
}

// ParseRepository reads a reference to a whole store.
func (t *Target) ParseRepository(text string) (reference.Reference, error) {
	ref, err := t.Parse(text)
	if ref.Within == text {
		ref.Tags = nil
	}
	if err == nil && ref.Name() != "" {
		err = fault.Usage.Errorf("this works on a whole repository or layout; write %s", ref.Path())
	}
	return ref, err
}

// LayoutPath is the layout that was given apart from the reference, if any.
func (t *Target) LayoutPath() string { return t.layoutPath }

// Open opens the store that ref names, joined with the referrers repository if there is one.
func (t *Target) Open(ctx context.Context, ref reference.Reference, access store.Access) (store.Store, error) {
	s, err := t.openAlone(ctx, ref, t.subjectsAccess(ref, access))
	// A dry run has to look at the referrers repository even if the layout is not there yet.
	if fault.NotFound.Matches(err) && t.prefix == "to-" && access == store.Read && t.usesReferrersRepo(ref) {
		s, err = layout.Empty(ref.Layout), nil
	}
	if err != nil {
		return nil, err
	}
	return t.join(ctx, s, &ref, access)
}

func (t *Target) openAlone(ctx context.Context, ref reference.Reference, access store.Access) (store.Store, error) {
	if ref.Layout == "" {
		t.opening(ctx, ref, access)
		return t.openRegistry(ctx, ref, access)
	}
	if ref.Within != "" && ref.Name() == "" && access != store.Read {
		return nil, fault.Usage.Errorf("one repository of a layout can only be read; for the whole layout write --oci-layout %s", ref.Layout)
	}
	l, err := t.openLayout(ctx, ref.Layout, access)
	if err != nil {
		return nil, err
	}
	if access == store.Read {
		return narrow(l, ref)
	}
	return l, nil
}

func (t *Target) openLayout(ctx context.Context, path string, access store.Access) (*layout.Layout, error) {
	if l := t.openedLayout; l != nil {
		t.openedLayout = nil
		return l, nil
	}
	return layout.Open(ctx, path, layout.Options{Access: access, Referrers: t.convention, Download: download.ToFile, UnpackLimit: int64(t.UnpackLimit)})
}

func (t *Target) openRegistry(ctx context.Context, ref reference.Reference, access store.Access) (store.Store, error) {
	c, err := t.Client(ref)
	if err != nil {
		return nil, err
	}
	opts := registry.Options{
		Access: access, Referrers: t.referrersMode(), ReferrersWait: time.Duration(t.wait), ChunkSize: int64(t.chunkSize), Accept: t.Accept,
		Disposable: held.DisposableListings, DisposableCheaply: held.DisposableListingsCheaply,
	}
	opts.TagReferrers, err = t.TagsReferrers()
	if err != nil {
		return nil, err
	}
	s := registry.New(c, ref.Repository, opts)
	if t.cacheDir != "" {
		return cache.Wrap(ctx, s, t.cacheDir, download.ToFile), nil
	}
	return s, nil
}

// ParseImage is ParseOne, but also takes a layout alone, for its only image.
// A colon with nothing after it, as from an unset variable, does not ask for that.
func (t *Target) ParseImage(text string) (reference.Reference, error) {
	if t.isLayout {
		if ref, err := t.Parse(text); err == nil && ref.Layout == text {
			return ref, nil
		}
	}
	return t.ParseOne(text)
}

// OpenImage opens the store of what ParseImage returned, and completes the reference.
func (t *Target) OpenImage(ctx context.Context, ref reference.Reference, access store.Access) (store.Store, reference.Reference, error) {
	s, err := t.openAlone(ctx, ref, t.subjectsAccess(ref, access))
	if err != nil {
		return nil, ref, err
	}
	if l, isLayout := s.(*layout.Layout); isLayout && ref.Name() == "" {
		ref.Digest, err = l.OnlyImage(ctx)
		if err != nil {
			_ = l.Close()
			return nil, ref, err
		}
	}
	s, err = t.join(ctx, s, &ref, access)
	return s, ref, err
}

// OpenOne parses and opens a reference to one manifest or blob. What is to be changed has to be named.
func (t *Target) OpenOne(ctx context.Context, text string, access store.Access) (store.Store, reference.Reference, error) {
	parse := t.ParseOne
	if access == store.Read {
		parse = t.ParseImage
	}
	ref, err := parse(text)
	if err != nil {
		return nil, ref, err
	}
	return t.OpenImage(ctx, ref, access)
}

// OpenCached is OpenOne for reading, through the cache in ORAS_CACHE if that is set.
func (t *Target) OpenCached(ctx context.Context, text string) (store.Store, reference.Reference, error) {
	t.cacheDir = os.Getenv("ORAS_CACHE")
	return t.OpenOne(ctx, text, store.Read)
}
