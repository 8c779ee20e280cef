package serve

import (
	"context"
	"maps"
	"slices"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/notice"
	"github.com/affix-oci/affix/internal/oci"
)

// pinning gives a tag to each image that a bundle has saved by its digest. The API has no other way to list one.
type pinning struct {
	Source
	pinned map[string]digest.Digest
}

func (p pinning) Tags(ctx context.Context, last string) ([]string, error) {
	tags, err := p.Source.Tags(ctx, last)
	return slices.AppendSeq(tags, maps.Keys(p.pinned)), err
}

func (p pinning) Resolve(ctx context.Context, name string) (oci.Descriptor, error) {
	if d, isPinned := p.pinned[name]; isPinned {
		return oci.Descriptor{Digest: d}, nil
	}
	return p.Source.Resolve(ctx, name)
}

// source returns one repository of a bundle.
func (f File) source(ctx context.Context, repository string) (Source, error) {
	images, err := f.Images(repository)
	p := pinning{f.Repository(repository), map[string]digest.Digest{}}
	for _, image := range images {
		switch {
		case f.TagPinned && (image.Tag == "" || image.IsPinned):
			p.pinned[oci.PinnedTag(image.Digest)] = image.Digest
		case image.Tag == "":
			notice.Infof(ctx, "%s has images without a tag; they can be pulled by digest, and sync finds them only if you add --tag-pinned here", f.Path)
		}
	}
	return p, err
}
