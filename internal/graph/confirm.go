package graph

import (
	"cmp"
	"context"

	"github.com/affix-oci/affix/internal/attachment"
	"github.com/affix-oci/affix/internal/kind"
	"github.com/affix-oci/affix/internal/oci"
)

// confirm finds out, once for each visit, whether its edge holds. It reads the manifest unless the edge is trusted.
func (w *walker) confirm(ctx context.Context, at *visit) error {
	at.load.Do(func() { at.err = w.load(ctx, at) })
	return at.err
}

func (w *walker) load(ctx context.Context, at *visit) error {
	got := reading{manifest: at.manifest}
	if got.manifest == nil {
		trusted, err := w.trusts(ctx, at)
		if err != nil {
			return err
		}
		if !trusted {
			if got, err = w.view.read(ctx, at.Digest); err != nil {
				return err
			}
		}
	}
	at.manifest = got.manifest
	at.holds = got.err == nil && (got.manifest == nil || at.Relation != IsAttached || at.Link.Holds(got.manifest))

	var opened *payload
	if w.OpenBundles && at.holds && at.Relation == IsAttached && got.manifest != nil {
		var err error
		opened, err = w.view.payloads.Settle(ctx, at.Digest, func() (*payload, error) { return openBundle(ctx, w.view.Store, got.manifest) })
		if err != nil {
			return err
		}
	}

	// A node keeps the most that any edge has shown of it.
	w.mu.Lock()
	defer w.mu.Unlock()
	n := at.node
	n.Skipped, n.payload = false, cmp.Or(opened, n.payload)
	switch {
	case n.Manifest != nil:
	case got.manifest != nil:
		n.Descriptor, n.Manifest = got.manifest.Entry(), got.manifest
	case got.err != nil:
		n.Err = got.err
	case at.isListedReferrer():
		n.Descriptor = oci.Plain(at.Descriptor)
		n.ArtifactType, n.Annotations = at.ArtifactType, at.Annotations
	}
	return nil
}

func (at *visit) isListedReferrer() bool {
	return at.Relation == IsAttached && at.Link.Tie() == attachment.BySubject
}

func (w *walker) trusts(ctx context.Context, at *visit) (bool, error) {
	if at.Relation == IsRoot && w.Follow&(Children|Subjects) == 0 {
		return true, nil // nothing in the manifest is needed
	}
	if w.Trust == nil || at.isListedReferrer() && w.isContradicted(at) {
		return false, nil
	}
	if w.OpenBundles && kind.MayBeMislabelled(at.ArtifactType, at.Annotations, nil) {
		return false, nil
	}
	return w.Trust(ctx, at.Edge)
}

// isContradicted reports whether the lists cannot all be right about a referrer:
// it is listed under two subjects, or below itself.
func (w *walker) isContradicted(at *visit) bool {
	for above := at.parent; above != nil; above = above.parent {
		if above.Digest == at.Digest {
			return true
		}
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.listedUnder[at.Digest] == "" {
		w.listedUnder[at.Digest] = at.From
	}
	return w.listedUnder[at.Digest] != at.From
}
