// Package connect opens the store that a reference names, with the settings of its host.
package connect

import (
	"context"
	"os"

	"github.com/affix-oci/affix/internal/download"
	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/parallel"
	"github.com/affix-oci/affix/internal/reference"
	"github.com/affix-oci/affix/internal/removal/held"
	"github.com/affix-oci/affix/internal/store"
	"github.com/affix-oci/affix/internal/store/cache"
	"github.com/affix-oci/affix/internal/store/layout"
	"github.com/affix-oci/affix/internal/store/registry"
)

// Opener opens the stores of one side of a command.
type Opener struct {
	Syntax
	Registries *Registries
	// Registry and Layout hold what the user has chosen. Opening adds the rest.
	Registry registry.Options
	Layout   layout.Options
	// TagsReferrers is asked only for a registry, since its failure does not concern a layout.
	TagsReferrers func() (bool, error)
	// ReferrersRepo, if set, is the repository that keeps the attachments.
	ReferrersRepo string
	// IsDestination is set for the side of a copy that is written to.
	IsDestination bool
	// FlagPrefix starts the names of this side's flags, for errors.
	FlagPrefix string

	cacheDir string

	catalogs parallel.Once[string, []string]
}

// Open opens the store that ref names, joined with the referrers repository if there is one.
func (o *Opener) Open(ctx context.Context, ref reference.Reference, access store.Access) (store.Store, error) {
	s, err := o.openAlone(ctx, ref, o.subjectsAccess(ref, access))
	// A dry run has to look at the referrers repository even if the layout is not there yet.
	if fault.NotFound.Matches(err) && o.IsDestination && access == store.Read && o.usesReferrersRepo(ref) {
		s, err = layout.Empty(ref.Layout), nil
	}
	if err != nil {
		return nil, err
	}
	return o.join(ctx, s, &ref, access)
}

func (o *Opener) openAlone(ctx context.Context, ref reference.Reference, access store.Access) (store.Store, error) {
	ref.Tell(ctx)
	if ref.Layout == "" {
		if o.IsDestination {
			o.Warm(ctx, ref, access)
		} else {
			o.Registries.network.lastSource.Store(&ref)
		}
		return o.openRegistry(ctx, ref, access)
	}
	l, err := o.OpenLayout(ctx, ref.Layout, access)
	if err != nil {
		return nil, err
	}
	if access == store.Read {
		return narrow(ctx, l, ref)
	}
	return o.narrowForWriting(ctx, l, ref, access)
}

// OpenImage opens the store of what ParseImage returned, and completes the reference.
func (o *Opener) OpenImage(ctx context.Context, ref reference.Reference, access store.Access) (store.Store, reference.Reference, error) {
	s, err := o.openAlone(ctx, ref, o.subjectsAccess(ref, access))
	if err != nil {
		return nil, ref, err
	}
	if l, isLayout := s.(*layout.Layout); isLayout && ref.Name() == "" {
		ref.Digest, err = l.OnlyImage(ctx)
		if err != nil {
			_ = l.Close()
			return nil, ref, err
		}
		if access == store.Read {
			if s, err = narrow(ctx, l, ref); err != nil {
				return nil, ref, err
			}
		}
	}
	s, err = o.join(ctx, s, &ref, access)
	return s, ref, err
}

// OpenOne parses and opens a reference to one manifest or blob. What is to be changed has to be named.
func (o *Opener) OpenOne(ctx context.Context, text string, access store.Access) (store.Store, reference.Reference, error) {
	parse := o.ParseOne
	if access == store.Read {
		parse = o.ParseImage
	}
	ref, err := parse(text)
	if err != nil {
		return nil, ref, err
	}
	return o.OpenImage(ctx, ref, access)
}

// OpenCached is OpenOne for reading, through the cache in ORAS_CACHE if that is set.
func (o *Opener) OpenCached(ctx context.Context, text string) (store.Store, reference.Reference, error) {
	o.cacheDir = os.Getenv("ORAS_CACHE")
	return o.OpenOne(ctx, text, store.Read)
}

// OpenLayout opens a whole layout, without a referrers repository.
func (o *Opener) OpenLayout(ctx context.Context, path string, access store.Access) (*layout.Layout, error) {
	opts := o.Layout
	opts.Access, opts.Download = access, download.ToFile
	return layout.Open(ctx, path, opts)
}

func (o *Opener) openRegistry(ctx context.Context, ref reference.Reference, access store.Access) (store.Store, error) {
	c, err := o.Registries.Client(ctx, ref)
	if err != nil {
		return nil, err
	}
	opts := o.Registry
	opts.Access, opts.Disposable, opts.DisposableCheaply = access, held.DisposableListings, held.DisposableListingsCheaply
	if opts.TagReferrers, err = o.TagsReferrers(); err != nil {
		return nil, err
	}
	s := registry.New(c, ref.Repository, opts)
	if o.cacheDir != "" {
		return cache.Wrap(ctx, s, o.cacheDir, download.ToFile), nil
	}
	return s, nil
}

// Warm starts to connect to the registry of ref and to get a token, and returns at
// once. Open then takes up from there. A layout is not touched, and errors wait for Open.
func (o *Opener) Warm(ctx context.Context, ref reference.Reference, access store.Access) {
	if ref.Layout != "" {
		return
	}
	c, err := o.Registries.Client(ctx, ref)
	if err != nil {
		return
	}
	var mountFrom []string
	if source := o.Registries.network.lastSource.Load(); source != nil && source.Registry == ref.Registry {
		mountFrom = []string{source.Repository}
	}
	c.Repository(ref.Repository, access != store.Read).Warm(ctx, mountFrom...)
}
