package graph

import (
	"context"
	"fmt"
	"maps"
	"slices"

	"github.com/affix-oci/affix/internal/attachment"
	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/parallel"
	"github.com/affix-oci/affix/internal/store"
)

// ErrTagIsListing reports a tag that the target needs for its own listing.
var ErrTagIsListing = fault.Unsupported.Errorf("the target lists referrers under this tag, and they would be lost")

// link makes what was copied findable: referrers first, then cosign tags, then the tags of the roots.
func (r *copyRun) link(ctx context.Context, starts []*start) error {
	changes, cosign := store.Changes{}, map[string]*oci.Manifest{}
	for _, n := range r.walker.order {
		if r.unlisted[n] {
			changes.Add(n.Manifest)
		}
		for _, a := range n.Attachments {
			if a.CosignTag != "" {
				cosign[a.CosignTag] = a.Manifest
			}
		}
	}
	var jobs []parallel.Job
	for _, s := range starts {
		for _, tag := range s.tags {
			if m := s.manifests[0]; isCosign(tag, m.Descriptor) {
				cosign[tag] = m
			} else {
				jobs = append(jobs, func(ctx context.Context) error { return r.putTag(ctx, s, tag) })
			}
		}
	}
	if !r.opts.DryRun && len(changes) > 0 {
		if err := r.to.UpdateReferrers(ctx, changes); err != nil {
			return err
		}
	}
	err := parallel.Each(ctx, slices.Sorted(maps.Keys(cosign)), func(ctx context.Context, tag string) error {
		return r.putCosignTag(ctx, cosign[tag], tag)
	})
	if err != nil {
		return err
	}
	return parallel.All(ctx, jobs...)
}

func (r *copyRun) putTag(ctx context.Context, s *start, tag string) error {
	m := s.manifests[0]
	current, err := r.target.tagged(ctx, tag)
	if err == nil && current == "" && r.opts.NoClobber && !r.opts.DryRun {
		current, err = r.target.taggedNow(ctx, tag) // the copy may have taken long
	}
	if err != nil || current == m.Digest && !r.opts.Force {
		return err
	}
	keep := current != "" && current != m.Digest && r.opts.NoClobber
	r.mu.Lock()
	switch {
	case keep:
		s.Kept = append(s.Kept, tag)
	case current == "":
		s.Created = append(s.Created, tag)
	case current != m.Digest:
		s.Moved = append(s.Moved, tag)
	}
	if r.mu.Unlock(); keep {
		return nil
	}
	if _, mayList := oci.ParseReferrersTag(tag); mayList && r.to != nil {
		if there, _ := store.ReadTag(ctx, r.to, tag); there.Role == attachment.RoleListing {
			return fmt.Errorf("tag %s: %w", tag, ErrTagIsListing)
		}
	}
	return r.retag(ctx, m, tag)
}

func (r *copyRun) retag(ctx context.Context, m *oci.Manifest, tag string) error {
	r.mu.Lock()
	r.retagged[tag] = true
	r.mu.Unlock()
	if r.opts.DryRun {
		return nil
	}
	return store.PutTags(ctx, r.to, m, []string{tag})
}
