package graph

import (
	"context"
	"slices"

	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/parallel"
	"github.com/affix-oci/affix/internal/store"
)

// newPartedCopier is for a target that keeps attachments in another store. That
// makes two copies: a plain one, and one of the attachments alone.
func newPartedCopier(from store.Source, to store.Split, opts CopyOptions) *Copier {
	plain, attached := opts, opts
	plain.Recursive, plain.Selector = false, Selector{}
	attached.TargetTags, attached.Twins = nil, nil
	c := NewCopier(from, to.Subjects(), plain)
	c.apart = NewCopier(from, to.Attachments(), attached)
	c.apart.attachmentsOf = to
	return c
}

// copyParted brings the attachments first, so that the tags still move last.
func (c *Copier) copyParted(ctx context.Context, roots []Root) ([]Copied, error) {
	subjects := &target{store: c.to, opts: c.opts}
	var attachedRoots, plainRoots []Root
	var attachedAt, plainAt []int
	for i, root := range roots {
		if len(root.Tags) == 1 && isCosign(root.Tags[0], root.Manifest.Descriptor) {
			attachedRoots, attachedAt = append(attachedRoots, root), append(attachedAt, i)
			continue
		}
		plainRoots, plainAt = append(plainRoots, root), append(plainAt, i)
		comes := len(root.Tags) == 0
		for _, tag := range root.Tags {
			keep, err := subjects.keeps(ctx, tag, root.Manifest.Descriptor)
			if err != nil {
				return nil, err
			}
			comes = comes || !keep
		}
		if comes {
			attachedRoots, attachedAt = append(attachedRoots, Root{Manifest: root.Manifest}), append(attachedAt, i)
		}
	}
	attached, err := c.apart.copy(ctx, attachedRoots)
	if err != nil {
		return nil, err
	}
	plain, err := c.copy(ctx, plainRoots)
	if err != nil {
		return nil, err
	}
	results := make([]Copied, len(roots))
	for i, copied := range plain {
		results[plainAt[i]] = copied
	}
	for i, copied := range attached {
		sum := &results[attachedAt[i]]
		sum.Attachments, sum.Changes, sum.Bytes = copied.Attachments, sum.Changes+copied.Changes, sum.Bytes+copied.Bytes
	}
	return results, nil
}

// toPlace returns the nodes that the target is to have.
func (r *copyRun) toPlace(starts []*start) []*Node {
	if r.attachmentsOf == nil {
		return r.walker.order
	}
	attached := map[*Node]bool{}
	var add func(*Node)
	add = func(n *Node) {
		if n != nil && !attached[n] {
			attached[n] = true
			for _, child := range n.ChildNodes {
				add(child)
			}
		}
	}
	for _, n := range r.walker.order {
		for _, a := range n.Attachments {
			add(a.Node)
		}
	}
	for _, s := range starts {
		if len(s.tags) > 0 { // a cosign tag
			add(r.walker.nodes[s.manifests[0].Digest])
		}
	}
	return slices.DeleteFunc(slices.Clone(r.walker.order), func(n *Node) bool { return !attached[n] })
}

// markSubjects is for attachments that were there already, from a copy to another repository
// of subjects. Without a mark of this one, a prune would not look for their subjects here.
func (r *copyRun) markSubjects(ctx context.Context) error {
	if r.attachmentsOf == nil {
		return nil
	}
	isAttachment := map[*Node]bool{}
	for _, n := range r.nodes {
		isAttachment[n] = true
	}
	subjects := slices.DeleteFunc(slices.Clone(r.walker.order), func(n *Node) bool { return isAttachment[n] || len(n.Attachments) == 0 })
	return parallel.Each(ctx, subjects, func(ctx context.Context, n *Node) error {
		lacked, err := r.attachmentsOf.Mark(ctx, n.Digest, r.opts.DryRun)
		r.mu.Lock()
		defer r.mu.Unlock()
		r.unmarked[n] = lacked
		return err
	})
}

// isNotWanted reports whether a link leads to a platform, which a copy of attachments alone need not read.
func (r *copyRun) isNotWanted(to link) bool {
	return r.attachmentsOf != nil && to.kind == toChild && to.depth == 0 && oci.IsManifestType(to.MediaType) && !oci.IsIndexType(to.MediaType)
}
