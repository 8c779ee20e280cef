package graph

import (
	"slices"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/oci"
)

// account adds up what was done for each root, and notes what is finished.
func (r *copyRun) account(starts []*start) []Copied {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, n := range r.walker.order {
		if !n.asSubject {
			r.reached[n.Digest] = slices.ContainsFunc(n.Attachments, func(a Attachment) bool { return a.CosignTag == "" })
		}
	}
	paid := map[digest.Digest]bool{}
	results := make([]Copied, len(starts))
	for i, s := range starts {
		t := tally{run: r, Copied: s.Copied, seen: map[*Node]bool{}, paid: paid}
		for _, m := range s.manifests {
			t.visit(r.walker.nodes[m.Digest], true)
		}
		for _, tag := range s.tags {
			t.count(r.retagged[tag], oci.Descriptor{})
		}
		results[i] = t.Copied
	}
	return results
}

// tally is the account of one root.
type tally struct {
	Copied
	run  *copyRun
	seen map[*Node]bool
	// paid holds the content whose bytes count for an earlier root.
	paid map[digest.Digest]bool
}

func (t *tally) count(changed bool, desc oci.Descriptor) {
	if !changed {
		return
	}
	if t.Changes++; !t.paid[desc.Digest] {
		t.paid[desc.Digest], t.Bytes = true, t.Bytes+desc.Size
	}
}

func (t *tally) visit(n *Node, withAttachments bool) {
	r := t.run
	if n == nil || t.seen[n] {
		return
	}
	if t.seen[n] = true; !n.queued {
		t.Attachments += r.finished[n.Digest]
		return
	}
	t.count(r.missing[n], n.Descriptor)
	t.count(r.unlisted[n] && !r.foundByOwnTag[n] || r.unmarked[n], oci.Descriptor{})
	for _, blob := range n.Blobs() {
		t.count(r.sent[blob.Digest] && (r.missing[n] || r.opts.Mend), blob)
	}
	for _, a := range n.Attachments {
		if !withAttachments {
			break
		}
		if t.count(r.retagged[a.CosignTag], oci.Descriptor{}); !t.seen[a.Node] {
			t.Attachments++
		}
		t.visit(a.Node, true)
	}
	for _, child := range n.ChildNodes {
		before, whole := t.Attachments, withAttachments && !t.seen[child] && child.queued && child.depth == 0
		if t.visit(child, withAttachments); whole && !r.opts.DryRun {
			r.finished[child.Digest] = t.Attachments - before
		}
	}
	t.visit(n.SubjectNode, false)
}
