package registry

import (
	"context"
	"crypto/rand"
	"errors"
	"net/http"
	"strings"

	ocispec "github.com/opencontainers/image-spec/specs-go/v1"
	"github.com/sirupsen/logrus"

	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/notice"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/store"
	"github.com/affix-oci/affix/internal/store/registry/client"
	"github.com/affix-oci/affix/internal/store/registry/referrers"
)

// UntagTakesNoMore reports whether Untag is known to leave the manifest and its other tags
// in place. It finds out once, with about ten requests, on a manifest that it makes and deletes.
func (r *Repository) UntagTakesNoMore(ctx context.Context) bool {
	isSafe, _ := r.untagIsSafe.Get(struct{}{}, func() (bool, error) { return r.runTrial(ctx), nil })
	return isSafe
}

func (r *Repository) runTrial(ctx context.Context) bool {
	name := store.TrialPrefix + strings.ToLower(rand.Text()[:12])
	tags := []string{name + "-a", name + "-b"}
	// Nothing is written unless a tag can be deleted again.
	_, err := r.requestDelete(ctx, tags[0])
	if refusesTagDeletes(err) {
		r.onlyMovesTags.Store(true)
		// A move can only cost a manifest that has no other tag. Its referrers can go too, if the registry knows them.
		hasAPI, err := r.lists.HasAPI(ctx)
		return err == nil && !hasAPI
	}
	// A 404 without an error code may only mean that the registry has no such route.
	if !fault.NotFound.Matches(err) || len(client.Refusal(err).Codes) == 0 {
		return false
	}
	throwaway, err := r.prepareThrowaway(ctx, nil)
	if err == nil {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), undoTimeout)
		defer cancel()
		err = r.tryUntag(ctx, throwaway, tags)
		r.endTrial(ctx, throwaway, tags)
	}
	if err != nil {
		logrus.Debugf("removing a tag may remove more: %v", err)
	}
	return err == nil
}

// tryUntag fails unless m outlasts each of its two tags, and the second tag outlasts the first.
func (r *Repository) tryUntag(ctx context.Context, m *oci.Manifest, tags []string) error {
	for _, tag := range tags {
		if err := r.put(ctx, m, tag); err != nil {
			return err
		}
	}
	for i, survivor := range []string{tags[1], string(m.Digest)} {
		if err := r.deleteReference(ctx, tags[i]); err != nil {
			return err
		}
		if _, err := r.Resolve(ctx, survivor); err != nil {
			return err
		}
	}
	return nil
}

func (r *Repository) endTrial(ctx context.Context, m *oci.Manifest, tags []string) {
	for _, tag := range tags {
		if d, _ := r.memory.target(tag); d != m.Digest {
			continue
		}
		if err := fault.NotFound.Ignore(r.deleteReference(ctx, tag)); err != nil {
			notice.Warnf(ctx, "the trial tag %s could not be removed, and is of no use: %v", tag, err)
		}
	}
	_ = r.deleteReference(ctx, string(m.Digest)) // a failure leaves only an untagged manifest
}

// MayPush reports whether the registry would take a manifest from these credentials. It offers one that lacks its blob, so that nothing is stored.
func (r *Repository) MayPush(ctx context.Context) bool {
	mayPush, _ := r.mayPush.Get(struct{}{}, func() (bool, error) {
		absent := oci.Descriptor{MediaType: ocispec.MediaTypeImageLayer, Digest: referrers.AbsentDigest, Size: 2}
		doc := ocispec.Manifest{MediaType: ocispec.MediaTypeImageManifest, Config: absent, Layers: []oci.Descriptor{absent}}
		doc.SchemaVersion, doc.Config.MediaType = 2, ocispec.MediaTypeImageConfig
		m, err := oci.Encode(doc)
		if err == nil {
			_, err = r.api.Call(ctx, r.putRequest(m, ""), 0)
		}
		if err == nil {
			_ = r.deleteReference(ctx, string(m.Digest)) // a failure leaves only an untagged manifest
		}
		isAboutContent := client.Refusal(err).HasStatus(http.StatusBadRequest, http.StatusNotFound, http.StatusUnprocessableEntity) ||
			errors.Is(manifestRefusal(err), ErrContentMissing)
		return err == nil || isAboutContent && !client.Refusal(err).HasCode("DENIED", "UNAUTHORIZED", "UNSUPPORTED"), nil
	})
	return mayPush
}
