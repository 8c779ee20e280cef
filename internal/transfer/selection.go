package transfer

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/affix-oci/affix/internal/attachment"
	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/graph"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/parallel"
	"github.com/affix-oci/affix/internal/store"
)

// Selection is some tags of a store, or all that it holds.
type Selection struct {
	// Roots has a root for each tag.
	Roots []Root

	// whole is set if untagged content is wanted too.
	whole   store.Inventory
	allTags []string
}

// Select reads the given tags of s. Without tags it selects all that s holds. userTagsOnly
// then leaves out the tags of attachments and listings.
func Select(ctx context.Context, s graph.Surveyed, tags []string, userTagsOnly bool) (sel Selection, err error) {
	if len(tags) == 0 {
		if tags, err = s.Tags(ctx, ""); err != nil {
			return sel, err
		}
		sel.whole, sel.allTags = s, tags
	}
	roots, err := parallel.Map(ctx, tags, func(ctx context.Context, tag string) (Root, error) {
		root, err := graph.ResolveRoot(ctx, s, tag, graph.Pick{Read: true})
		if err != nil {
			return Root{}, fmt.Errorf("tag %s: %w", tag, err)
		}
		if sel.whole != nil {
			classified, err := store.Classify(ctx, knownManifest{s, tag, root.Manifest}, tag, root.Descriptor)
			isUsers := classified.Role == attachment.RoleUser || classified.Role == attachment.RoleMark && !attachment.IsMark(root.Manifest)
			if err != nil || classified.Role == attachment.RoleOwn || userTagsOnly && !isUsers {
				return Root{}, err
			}
		}
		return Root{Root: root, Tags: []string{tag}}, nil
	})
	sel.Roots = slices.DeleteFunc(roots, func(root Root) bool { return root.Tags == nil })
	if err != nil || len(sel.Roots) > 0 {
		return sel, err
	}
	untagged, err := s.Untagged(ctx)
	if err == nil && len(untagged)+len(tags) == 0 {
		err = fault.NotFound.Errorf("there are no tags")
	}
	return sel, err
}

// knownManifest saves reading a tag a second time.
type knownManifest struct {
	store.ManifestReader
	tag      string
	manifest *oci.Manifest
}

func (k knownManifest) Manifest(ctx context.Context, reference string) (*oci.Manifest, error) {
	if reference == k.tag {
		return k.manifest, nil
	}
	return k.ManifestReader.Manifest(ctx, reference)
}

// Tags returns the selected tags.
func (s Selection) Tags() (tags []string) {
	for _, root := range s.Roots {
		tags = append(tags, root.Tags...)
	}
	return tags
}

// ErrUntagged marks a failure that came after all tags were copied.
var ErrUntagged = errors.New("some untagged content could not be copied")

// CopySelection copies a selection, and returns the results of its tags. If untagged
// content is missing, it copies the tags anyway, and then returns the error.
func CopySelection(ctx context.Context, from store.Source, to store.Target, sel Selection, opts Options) (results []Result, leftOut []Omission, err error) {
	opts.SourceTags = sel.allTags
	c := NewCopier(from, to, opts)
	if results, err = c.Copy(ctx, sel.Roots); err != nil || sel.whole == nil {
		return results, c.LeftOut(), err
	}
	untagged, err := c.Untagged(ctx, sel.whole, Rest{Tags: sel.allTags})
	if err == nil && len(untagged) > 0 {
		_, err = c.Copy(ctx, untagged)
	}
	if err != nil && len(sel.Roots) > 0 && !opts.DryRun {
		err = fmt.Errorf("%w: %w", ErrUntagged, err)
	}
	return results, c.LeftOut(), err
}

// ErrLost reports that a backup does not hold all that it names.
var ErrLost = fault.NotFound.Errorf("the source has lost manifests")

// Whole fails if an attachment was left out because the source has lost it.
func Whole(leftOut []Omission) error {
	var lost []string
	for _, o := range leftOut {
		if o.Reason == Lost {
			lost = append(lost, string(o.Digest))
		}
	}
	if len(lost) == 0 {
		return nil
	}
	return fmt.Errorf("%w, so attachments may be missing: %s", ErrLost, strings.Join(lost, ", "))
}
