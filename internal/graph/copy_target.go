package graph

import (
	"context"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/attachment"
	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/parallel"
	"github.com/affix-oci/affix/internal/store"
)

// target tells what the target of a copy has. It reads no manifest, and asks each question once.
type target struct {
	store store.Target
	opts  CopyOptions

	manifests parallel.Once[digest.Digest, bool]
	tags      parallel.Once[string, digest.Digest]
	listed    parallel.Once[digest.Digest, map[digest.Digest]bool]
}

// unknownDigest stands for what a tag names that cannot be resolved.
const unknownDigest digest.Digest = "unknown"

// lookAhead asks about a root while the source is still being read.
func (t *target) lookAhead(ctx context.Context, root Root) error {
	jobs := []parallel.Job{func(ctx context.Context) error { _, err := t.has(ctx, root.Manifest.Digest); return err }}
	for _, tag := range root.Tags {
		if !attachment.IsDigestTag(tag) {
			jobs = append(jobs, func(ctx context.Context) error { _, err := t.tagged(ctx, tag); return err })
		}
	}
	return parallel.All(ctx, jobs...)
}

func (t *target) has(ctx context.Context, d digest.Digest) (bool, error) {
	return t.manifests.Get(d, func() (bool, error) {
		switch {
		case t.store == nil:
			return false, nil
		case !t.opts.DryRun:
			return t.store.HasManifest(ctx, d)
		}
		// Whether it is there, which is less than whether it need not be put.
		_, err := t.store.Resolve(ctx, string(d))
		if store.IsUnreadable(err) {
			return false, nil
		}
		return err == nil, fault.NotFound.Ignore(err)
	})
}

// tagged returns what a tag named when it was first asked about, or "".
func (t *target) tagged(ctx context.Context, tag string) (digest.Digest, error) {
	return t.tags.Get(tag, func() (digest.Digest, error) {
		if t.opts.TargetTags != nil && !t.opts.TargetTags[tag] {
			return "", nil
		}
		return t.taggedNow(ctx, tag)
	})
}

func (t *target) taggedNow(ctx context.Context, tag string) (digest.Digest, error) {
	if t.store == nil {
		return "", nil
	}
	desc, err := t.store.Resolve(ctx, tag)
	if store.IsUnreadable(err) || fault.Usage.Matches(err) {
		return unknownDigest, nil // which need not stop a new manifest from taking the tag
	}
	return desc.Digest, fault.NotFound.Ignore(err)
}

// keeps reports whether NoClobber leaves a tag as it is.
func (t *target) keeps(ctx context.Context, tag string, desc oci.Descriptor) (bool, error) {
	if !t.opts.NoClobber || isCosign(tag, desc) {
		return false, nil
	}
	current, err := t.tagged(ctx, tag)
	return current != "" && current != desc.Digest, err
}

// isSettled reports whether the manifest is there under all these tags, of which
// there must be one. A tag moves last, so all that it leads to is then in place.
func (t *target) isSettled(ctx context.Context, d digest.Digest, tags []string) (bool, error) {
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

// lists is to be asked only about a referrer that the target has: a registry may
// cache the answer, which would then hide what the copy adds.
func (t *target) lists(ctx context.Context, subject, referrer digest.Digest) (bool, error) {
	listed, err := t.listed.Get(subject, func() (map[digest.Digest]bool, error) {
		entries, err := t.store.Referrers(ctx, subject, "")
		return oci.DigestSet(entries), err
	})
	return listed[referrer] && t.store.ListingState(referrer) == store.Listed, err
}
