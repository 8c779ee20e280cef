package inspect

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/affix-oci/affix/internal/attachment"
	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/graph"
	"github.com/affix-oci/affix/internal/kind"
	"github.com/affix-oci/affix/internal/notice"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/parallel"
	"github.com/affix-oci/affix/internal/store"
)

// Overview is what one tag has attached, or why that is not known.
type Overview struct {
	Tag string
	*Tree
	// Created is zero if nothing tells.
	Created time.Time
	// Attested holds the kinds that an index keeps for each of its platforms.
	Attested []string
	// Footprint is nil if it is not known.
	Footprint graph.Footprint
	Err       error

	manifest *oci.Manifest
}

// DiscoverTags is Discover, one level deep, for the tags of s that choose picks.
// It is one walk, and a tag that cannot be read does not stop it.
func DiscoverTags(ctx context.Context, s store.Source, choose func(tags []string) []string, opts DiscoverOptions) ([]Overview, error) {
	tags, err := s.Tags(ctx, "")
	if err != nil {
		return nil, err
	}
	opts.Depth, opts.needsKinds = 1, true
	view := opts.view(s)
	view.Tags = graph.KnownTags(tags)
	rows, err := parallel.Map(ctx, choose(slices.DeleteFunc(slices.Clone(tags), isNoImageTag)), func(ctx context.Context, tag string) (Overview, error) {
		return readRow(ctx, view, tag)
	})
	if err != nil {
		return nil, err
	}
	rows = slices.DeleteFunc(rows, func(row Overview) bool { return row.Tag == "" })
	var roots []graph.Root
	var read []*Overview
	for i, row := range rows {
		if row.Err == nil {
			roots, read = append(roots, graph.RootOf(row.manifest)), append(read, &rows[i])
		}
	}
	return rows, parallel.All(ctx, func(ctx context.Context) error {
		// The graph is not verified: a platform that is missing shows as lacking everything.
		g, err := view.Walk(ctx, roots, opts.walk(s))
		if err != nil {
			return err
		}
		trees, err := opts.trees(ctx, view, g, roots)
		for i, tree := range trees {
			read[i].Tree = tree
			tree.measurePlatforms(ctx, view)
		}
		return err
	}, func(ctx context.Context) error {
		return parallel.Each(ctx, read, func(ctx context.Context, row *Overview) error {
			// The attachments are worth showing without these two.
			var err error
			if row.Created, err = view.Created(ctx, row.manifest); err != nil && ctx.Err() == nil {
				notice.Warnf(ctx, "could not %v", err)
			}
			if row.Footprint, err = view.Footprint(ctx, row.manifest); err != nil && ctx.Err() == nil {
				notice.Warnf(ctx, "could not find the size of %s, so the total lacks it: %v", row.manifest.Digest, err)
				row.Footprint = nil
			}
			if err == nil && row.lacksAPlatform() {
				notice.Warnf(ctx, "the size of %s leaves out a platform that is missing or damaged", row.Tag)
			}
			return nil
		})
	}, func(ctx context.Context) error {
		g, err := opts.walkIndexes(ctx, view, roots, graph.InIndex)
		if err != nil {
			return err
		}
		for i, n := range g.Roots {
			read[i].Attested = slices.DeleteFunc(kind.Names(), func(name string) bool {
				return !attestsAll(ctx, n, graph.Selector{Types: []string{name}, ByKind: true})
			})
		}
		return nil
	})
}

func (row *Overview) lacksAPlatform() bool {
	return slices.ContainsFunc(row.manifest.Children, func(entry oci.Descriptor) bool {
		_, isCounted := row.Footprint[entry.Digest]
		return attachment.IsPlatform(entry) && !isCounted
	})
}

// measurePlatforms leaves it to the row to tell of a failure.
func (t *Tree) measurePlatforms(ctx context.Context, view *graph.View) {
	for _, child := range t.Children {
		child.measurePlatforms(ctx, view)
		if m, err := view.Manifest(ctx, string(child.Digest)); err == nil && !m.IsIndex() {
			footprint, _ := view.Footprint(ctx, m) // which reads nothing more
			child.TotalSize = footprint.Size()
		}
	}
}

// readRow returns a row without a tag for a list of referrers.
func readRow(ctx context.Context, view *graph.View, tag string) (Overview, error) {
	desc, err := view.Resolve(ctx, tag)
	if role, _ := attachment.RoleOf(tag, desc); err == nil && role == attachment.RoleListing {
		return Overview{}, nil
	}
	var m *oci.Manifest
	if err == nil {
		m, err = view.Manifest(ctx, string(desc.Digest))
	}
	if store.IsBroken(err) {
		return Overview{Tag: tag, Tree: &Tree{Descriptor: desc, Absent: true}, Err: err}, nil
	}
	return Overview{Tag: tag, manifest: m}, err
}

// isNoImageTag is true of the forms that only attachments have. A referrers tag may be a mirror's tag on an image.
func isNoImageTag(tag string) bool {
	_, mayBeImage := oci.ParseReferrersTag(tag)
	return attachment.IsDigestTag(tag) && !mayBeImage
}

// Has returns the kinds of what is directly attached, and any more that are given, in their usual order.
func (t *Tree) Has(more ...string) []string {
	return slices.DeleteFunc(slices.Clone(kind.Names()), func(name string) bool {
		return !slices.Contains(more, name) && !slices.ContainsFunc(t.Referrers, func(r *Tree) bool { return slices.Contains(r.Kinds, name) })
	})
}

// TagsThatFail returns an error that names each tag that cannot be read or lacks what is required, or nil.
func TagsThatFail(rows []Overview, gated bool) error {
	var lines []string
	for _, row := range rows {
		if row.Err != nil {
			lines = append(lines, fmt.Sprintf("  %s: %v", row.Tag, row.Err))
		}
		for _, line := range row.unmet() {
			lines = append(lines, fmt.Sprintf("  %s lacks %s", row.Tag, strings.TrimSpace(line)))
		}
	}
	switch {
	case len(lines) > 0:
		return fault.Check.Errorf("these tags fall short:\n%s", strings.Join(lines, "\n"))
	case gated && len(rows) == 0:
		return fault.Check.Errorf("there is no tag to check")
	}
	return nil
}
