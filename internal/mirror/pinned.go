package mirror

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/kind"
	"github.com/affix-oci/affix/internal/notice"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/parallel"
	"github.com/affix-oci/affix/internal/progress"
	"github.com/affix-oci/affix/internal/store"
	"github.com/affix-oci/affix/internal/transfer"
)

// isBare reports whether a root is an image that would have no tag.
func (p *pairRun) isBare(root transfer.Root) bool {
	if len(root.Tags) > 0 || root.IsAttachment || p.goneSubjects[root.Digest] {
		return false
	}
	// A layout keeps what a cosign tag held before it moved.
	isOldAttachment := root.Manifest != nil && slices.ContainsFunc(root.Manifest.Layers, isSigned)
	return !isOldAttachment || slices.Contains(p.Names, Name{Digest: root.Named()})
}

func isSigned(layer oci.Descriptor) bool {
	return kind.IsWrapper(layer.MediaType) || slices.Contains(kind.Of(layer.MediaType, nil, nil), kind.Signature)
}

// tagPinned gives each bare root its pinned tag, if that was asked for.
func (p *pairRun) tagPinned(roots []transfer.Root) {
	for i, root := range roots {
		if p.TagPinned && p.isBare(root) {
			roots[i].Tags = []string{oci.PinnedTag(root.Named())}
			p.advance(progress.Count{Known: 1})
		}
	}
}

// warnOfBare tells of the images that have gone to a registry without any tag.
func (r *run) warnOfBare(ctx context.Context) {
	tagged := map[string]bool{}
	for _, result := range r.report.Tags {
		if result.Status != Kept && result.Status != Failed {
			tagged[Name{Digest: result.Digest}.In(result.Target)] = true
		}
	}
	bare := slices.DeleteFunc(r.bare, func(image string) bool { return tagged[image] })
	if len(bare) == 0 {
		return
	}
	which := slices.Min(bare) + " has"
	if len(bare) > 1 {
		which = fmt.Sprintf("%s and %d more have", slices.Min(bare), len(bare)-1)
	}
	notice.Warnf(ctx, "%s no tag, and registries such as zot and Quay delete such an image after a while; --tag-pinned gives it one", which)
}

// sparePinned takes from stale each pinned tag whose image one of its sources still has.
func (d *deletion) sparePinned(ctx context.Context, target store.ManifestReader, scopes map[string][]*outcome, stale map[string]bool) error {
	for _, o := range d.outcomes {
		var tags []string
		for tag := range stale {
			if oci.IsPinnedTag(tag) && slices.Contains(scopes[tag], o) {
				tags = append(tags, tag)
			}
		}
		if len(tags) == 0 {
			continue
		}
		source, release, err := d.openSource(ctx, o.Pair)
		if err != nil {
			return err
		}
		o.source = store.ForSubjects(source)
		has, err := parallel.Map(ctx, tags, func(ctx context.Context, tag string) (bool, error) {
			desc, err := target.Resolve(ctx, tag)
			if store.IgnoreBroken(err) != nil {
				return false, err
			}
			if oci.PinnedTag(desc.Digest) != tag { // platforms were picked from it
				desc.Digest = digest.NewDigestFromEncoded(digest.SHA256, strings.TrimPrefix(tag, oci.PinnedPrefix))
			}
			return o.sourceHas(ctx, string(desc.Digest))
		})
		release()
		if err != nil {
			return err
		}
		for i, tag := range tags {
			if has[i] {
				delete(stale, tag)
			}
		}
	}
	return nil
}
