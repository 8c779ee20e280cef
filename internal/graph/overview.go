package graph

import (
	"context"
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/attachment"
	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/kind"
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
	Err      error
}

// DiscoverTags is Discover, one level deep, for the tags of s that choose picks.
// It is one walk, and a tag that cannot be read does not stop it.
func DiscoverTags(ctx context.Context, s store.Source, choose func(tags []string) []string, opts DiscoverOptions) ([]Overview, error) {
	tags, err := s.Tags(ctx, "")
	if err != nil {
		return nil, err
	}
	opts.Depth, opts.needsKinds = 1, true
	f := opts.follow(s)
	f.tolerant = true // a missing platform shows as lacking everything
	w := newWalker(s, f)
	w.knowTags(TagSet(tags))
	rows, err := parallel.Map(ctx, choose(slices.DeleteFunc(slices.Clone(tags), isNoImageTag)), func(ctx context.Context, tag string) (Overview, error) {
		desc, err := s.Resolve(ctx, tag)
		if role, _ := attachment.RoleOf(tag, desc); err == nil && role == attachment.RoleListing {
			return Overview{}, nil
		}
		var m *oci.Manifest
		if err == nil {
			m, err = walked{s, w.lookup}.Manifest(ctx, string(desc.Digest))
		}
		if fault.NotFound.Matches(err) || store.IsUnreadable(err) {
			return Overview{Tag: tag, Tree: &Tree{Descriptor: desc}, Err: err}, nil
		}
		return Overview{Tag: tag, Tree: &Tree{Manifest: m}}, err
	})
	if err != nil {
		return nil, err
	}
	rows = slices.DeleteFunc(rows, func(row Overview) bool { return row.Tag == "" })
	var roots []*oci.Manifest
	var read []*Overview
	for i, row := range rows {
		if row.Err == nil {
			roots, read = append(roots, row.Manifest), append(read, &rows[i])
		}
	}
	var trees []*Tree
	var dates parallel.Once[digest.Digest, time.Time]
	err = parallel.All(ctx,
		func(ctx context.Context) (err error) { trees, err = opts.trees(ctx, w, roots); return err },
		func(ctx context.Context) error {
			return parallel.Each(ctx, read, func(ctx context.Context, row *Overview) (err error) {
				row.Created, _ = dates.Get(row.Manifest.Digest, func() (time.Time, error) { return createdOf(ctx, w.lookup, row.Manifest), nil })
				row.Attested, err = attestedKinds(ctx, w.lookup, row.Manifest)
				return err
			})
		})
	for i, tree := range trees {
		read[i].Tree = tree
	}
	return rows, err
}

// isNoImageTag is true of the forms that only attachments have. A referrers tag may be a mirror's tag on an image.
func isNoImageTag(tag string) bool {
	_, mayBeImage := oci.ParseReferrersTag(tag)
	return attachment.IsDigestTag(tag) && !mayBeImage
}

// createdOf falls back on the config of an image, and on the first platform of an index.
func createdOf(ctx context.Context, l *lookup, m *oci.Manifest) time.Time {
	if created, dated := m.Created(); dated {
		return created
	}
	if len(m.Children) > 0 {
		if child, _ := l.read(ctx, m.Children[0].Digest); child != nil && !child.IsIndex() {
			return createdOf(ctx, l, child)
		}
	}
	var config struct{ Created string }
	if m.IsImage() {
		data, _ := store.BlobIn(l.store, *m.Config).Bytes(ctx, oci.MaxManifestSize) // an age is not worth failing over
		_ = json.Unmarshal(data, &config)
	}
	created, _ := oci.ParseTime(config.Created)
	return created
}

func attestedKinds(ctx context.Context, l *lookup, m *oci.Manifest) (kinds []string, _ error) {
	for _, name := range kind.Names() {
		attested, err := attestsAll(ctx, l, m, Selector{Type: name, ByKind: true})
		if err != nil {
			return nil, err
		}
		if attested {
			kinds = append(kinds, name)
		}
	}
	return kinds, nil
}

// Has returns the kinds of what is directly attached, and any more that are given, in their usual order.
func (t *Tree) Has(more ...string) []string {
	return slices.DeleteFunc(slices.Clone(kind.Names()), func(name string) bool {
		return !slices.Contains(more, name) && !slices.ContainsFunc(t.Referrers, func(r *Tree) bool { return slices.Contains(r.Kinds, name) })
	})
}

// Shortfalls returns an error that names each tag that cannot be read or lacks what is required, or nil.
func Shortfalls(rows []Overview, gated bool) error {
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
