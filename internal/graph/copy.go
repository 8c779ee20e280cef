package graph

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/parallel"
	"github.com/affix-oci/affix/internal/progress"
	"github.com/affix-oci/affix/internal/store"
)

// CopyOptions say what comes along with the roots.
type CopyOptions struct {
	// Recursive brings attachments, those of children included.
	Recursive bool
	Selector  Selector
	// Force looks for the blobs even of a manifest that the target has.
	Force bool
	// DryRun only reads the source.
	DryRun   bool
	Progress progress.Func
}

// Root is a manifest to copy, and its tags in the target.
type Root struct {
	Manifest *oci.Manifest
	Tags     []string
}

// Copy copies the roots with their children, subjects and blobs, bytes
// unchanged. Tags move last, and all of it is committed. It returns how many
// attachments came with each root.
func Copy(ctx context.Context, from, to store.Store, roots []Root, opts CopyOptions) (attachments []int, err error) {
	w := newWalker(from, follow{children: true, subjects: true, attachments: opts.Recursive, choose: opts.Selector.direct()})
	roots = slices.Clone(roots)
	starts, err := startingPoints(ctx, w, roots)
	if err != nil {
		return nil, err
	}
	if _, err := w.walk(ctx, slices.Concat(starts...)...); err != nil {
		return nil, err
	}
	counts := make([]int, len(roots))
	for i := range roots {
		counts[i] = countAttachments(w, starts[i])
	}
	if opts.DryRun {
		return counts, nil
	}
	c := &copier{from: from, to: to, opts: opts}
	if err := c.copyNodes(ctx, w.order); err != nil {
		return nil, err
	}
	if err := c.link(ctx, w.order, roots); err != nil {
		return nil, err
	}
	return counts, to.Commit(ctx)
}

// startingPoints returns the manifests that each root stands for. A referrers
// tag stands for what it lists, and loses its tag: written as it is, it would
// drop what the target lists.
func startingPoints(ctx context.Context, w *walker, roots []Root) ([][]*oci.Manifest, error) {
	subjects, err := parallel.Map(ctx, roots, func(ctx context.Context, root Root) (digest.Digest, error) {
		if len(root.Tags) != 1 {
			return "", nil
		}
		listing, err := store.AsListing(ctx, w.store, root.Tags[0], root.Manifest)
		if listing == nil {
			return "", err
		}
		return cmp.Or(listing.Subject, root.Manifest.Digest), nil
	})
	var entries []oci.Descriptor
	for i, root := range roots {
		if subjects[i] != "" {
			entries, roots[i].Tags = append(entries, root.Manifest.Children...), nil
		}
	}
	if err = cmp.Or(err, w.load(ctx, entries)); err != nil {
		return nil, err
	}
	starts := make([][]*oci.Manifest, len(roots))
	for i, root := range roots {
		if subjects[i] == "" {
			starts[i] = []*oci.Manifest{root.Manifest}
			continue
		}
		for _, entry := range root.Manifest.Children {
			if n := w.nodes[entry.Digest]; n != nil {
				starts[i] = append(starts[i], n.Manifest)
			}
		}
	}
	return starts, nil
}

func countAttachments(w *walker, starts []*oci.Manifest) (count int) {
	seen := map[*Node]bool{}
	var visit func(n *Node, attached bool)
	visit = func(n *Node, attached bool) {
		if seen[n] {
			return
		}
		if seen[n] = true; attached {
			count++
		}
		for _, a := range n.Attachments {
			visit(a.Node, true)
		}
		for _, child := range n.ChildNodes {
			visit(child, false)
		}
	}
	for _, m := range starts {
		visit(w.nodes[m.Digest], false)
	}
	return count
}

type copier struct {
	from, to store.Store
	opts     CopyOptions
}

// copyNodes moves the blobs of what the target lacks, then the manifests.
func (c *copier) copyNodes(ctx context.Context, nodes []*Node) error {
	present, err := parallel.Map(ctx, nodes, func(ctx context.Context, n *Node) (bool, error) {
		return c.to.HasManifest(ctx, n.Digest)
	})
	if err != nil {
		return err
	}
	var blobs []oci.Descriptor
	pending := map[*Node]bool{}
	for i, n := range nodes {
		if present[i] && !c.opts.Force {
			c.opts.Progress.Report(oci.Plain(n.Descriptor), progress.Exists)
			continue
		}
		pending[n] = true
		c.opts.Progress.Report(oci.Plain(n.Descriptor), progress.Queued)
		blobs = append(blobs, n.Blobs()...)
	}
	blobs = slices.DeleteFunc(oci.Unique(blobs), func(desc oci.Descriptor) bool { return oci.IsForeign(desc) && len(desc.URLs) > 0 })
	for _, desc := range blobs {
		c.opts.Progress.Report(desc, progress.Queued)
	}
	if err := parallel.Each(ctx, blobs, c.copyBlob); err != nil {
		return err
	}
	// Each wave holds the manifests whose children and subject are in place.
	for len(pending) > 0 {
		wave := slices.DeleteFunc(slices.Clone(nodes), func(n *Node) bool {
			return !pending[n] || pending[n.SubjectNode] || slices.ContainsFunc(n.ChildNodes, func(child *Node) bool { return pending[child] })
		})
		if err := parallel.Each(ctx, wave, c.copyManifest); err != nil {
			return err
		}
		for _, n := range wave {
			delete(pending, n)
		}
	}
	return nil
}

func (c *copier) copyBlob(ctx context.Context, desc oci.Descriptor) error {
	blob := store.BlobIn(c.from, desc)
	blob.Progress = c.opts.Progress
	if _, err := c.to.PutBlob(ctx, blob); err != nil {
		return fmt.Errorf("blob %s: %w", desc.Digest, err)
	}
	return nil
}

func (c *copier) copyManifest(ctx context.Context, n *Node) error {
	c.opts.Progress.Report(oci.Plain(n.Descriptor), progress.Started)
	if err := c.to.PutManifest(ctx, n.Manifest, ""); err != nil {
		return fmt.Errorf("manifest %s (%s): %w", n.Digest, n.MediaType, err)
	}
	c.opts.Progress.Report(oci.Plain(n.Descriptor), progress.Done)
	return nil
}

// link makes what was copied findable: referrers first, then cosign tags, then the tags of the roots.
func (c *copier) link(ctx context.Context, nodes []*Node, roots []Root) error {
	changes, cosign, tags := store.Changes{}, map[string]*oci.Manifest{}, map[string]*oci.Manifest{}
	for _, n := range nodes {
		changes.Add(n.Manifest)
		for _, a := range n.Attachments {
			if a.CosignTag != "" {
				cosign[a.CosignTag] = a.Manifest
			}
		}
	}
	for _, root := range roots {
		for _, tag := range root.Tags {
			if _, ok := oci.ParseCosignTag(tag); ok {
				cosign[tag] = root.Manifest
			} else {
				tags[tag] = root.Manifest
			}
		}
	}
	if err := c.to.UpdateReferrers(ctx, changes); err != nil {
		return err
	}
	err := parallel.Each(ctx, slices.Sorted(maps.Keys(cosign)), func(ctx context.Context, tag string) error {
		return putCosignTag(ctx, c.to, cosign[tag], tag)
	})
	if err != nil {
		return err
	}
	return parallel.Each(ctx, slices.Sorted(maps.Keys(tags)), func(ctx context.Context, tag string) error {
		return store.PutTags(ctx, c.to, tags[tag], []string{tag})
	})
}
