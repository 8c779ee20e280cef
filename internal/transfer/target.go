package transfer

import (
	"context"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/parallel"
	"github.com/affix-oci/affix/internal/store"
)

// target tells what one side of the target has. It reads no manifest, and asks each question once.
type target struct {
	// store is nil for a target that does not exist yet.
	store store.Target
	// allTags, if set, holds every tag of the store.
	allTags map[string]bool

	manifests parallel.Once[digest.Digest, bool]
	tags      parallel.Once[string, digest.Digest]
	listed    parallel.Once[digest.Digest, map[digest.Digest]bool]
}

// unknownDigest stands for what a tag points to if the tag cannot be resolved.
const unknownDigest digest.Digest = "unknown"

func (t *target) has(ctx context.Context, d digest.Digest) (bool, error) {
	if t.store == nil {
		return false, nil
	}
	return t.manifests.Settle(ctx, d, func() (bool, error) { return t.store.HasManifest(ctx, d) })
}

// tagged returns what a tag pointed to when it was first asked about, or "".
func (t *target) tagged(ctx context.Context, tag string) (digest.Digest, error) {
	return t.tags.Settle(ctx, tag, func() (digest.Digest, error) {
		if t.allTags != nil && !t.allTags[tag] {
			return "", nil
		}
		return TaggedNow(ctx, t.store, tag)
	})
}

// TaggedNow returns what a tag points to, or "" if there is no such tag or no target.
func TaggedNow(ctx context.Context, s store.Target, tag string) (digest.Digest, error) {
	if s == nil {
		return "", nil
	}
	desc, err := s.Resolve(ctx, tag)
	if store.IsUnreadable(err) || fault.Usage.Matches(err) {
		return unknownDigest, nil // which need not stop a new manifest from taking the tag
	}
	return desc.Digest, fault.NotFound.Ignore(err)
}

// hasTagged reports whether the manifest is there under all these tags, of which there must be one.
func (t *target) hasTagged(ctx context.Context, d digest.Digest, tags []string) (bool, error) {
	for _, tag := range tags {
		if current, err := t.tagged(ctx, tag); current != d {
			return false, err
		}
	}
	if len(tags) == 0 {
		return false, nil
	}
	return t.has(ctx, d)
}

// lists may be asked only about a referrer that the target has. A registry may
// cache the answer, which would then hide what the copy adds.
func (t *target) lists(ctx context.Context, subject, referrer digest.Digest) (bool, error) {
	listed, err := t.listed.Settle(ctx, subject, func() (map[digest.Digest]bool, error) {
		entries, err := t.store.Referrers(ctx, subject, "")
		return oci.DigestSet(entries), err
	})
	return listed[referrer] && t.store.ListingState(referrer) == store.Listed, err
}
