package layout

import (
	"context"
	"slices"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/attachment"
	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/reference"
)

// OnlyImage returns what a reference without a tag or digest means: the one
// manifest that is neither attached to another nor, unless it has a name, part of one.
func (l *Layout) OnlyImage(ctx context.Context) (digest.Digest, error) {
	snap, err := l.snapshot()
	if err != nil {
		return "", err
	}
	entries := slices.DeleteFunc(slices.Clone(snap.entries), func(desc oci.Descriptor) bool {
		_, tag := reference.SplitEntryName(tagOf(desc))
		_, byTag := attachment.ByTagLink(tag, desc)
		_, byLayout := attachment.ByLayoutLink(desc)
		return byTag || byLayout || !oci.MayBeManifest(desc.MediaType)
	})
	if entries, err = l.withoutListings(ctx, entries); err != nil {
		return "", err
	}
	attached, part := map[digest.Digest]bool{}, map[digest.Digest]bool{}
	// What is missing or damaged may be an image, and so counts as one.
	err = traverse(ctx, entries, l.loadIfSound, func(m *oci.Manifest) []oci.Descriptor {
		attached[m.Digest] = m.Subject != nil
		for _, child := range m.Children {
			part[child.Digest] = true
		}
		return m.Children
	})
	images := slices.DeleteFunc(entries, func(desc oci.Descriptor) bool { return attached[desc.Digest] || part[desc.Digest] && !isNamed(desc) })
	switch images = oci.Unique(images); {
	case err != nil:
		return "", err
	case len(images) == 0:
		return "", fault.Usage.Errorf("the reference has no tag or digest, and the layout %s holds no image", l.path)
	case len(images) > 1:
		return "", fault.Usage.Errorf("the reference has no tag or digest, and the layout %s holds several images: %w:%s", l.path, ErrAmbiguous, snap.names.choices(images))
	}
	return images[0].Digest, fault.Check.Wrap(images[0].Digest.Validate())
}
