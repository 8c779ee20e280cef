package connect

import (
	"context"
	"fmt"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/reference"
	"github.com/affix-oci/affix/internal/store"
	"github.com/affix-oci/affix/internal/store/split"
)

// layoutInMark stands for any layout in a mark, since its path means nothing to others.
const layoutInMark = "an image layout"

// OpenOtherRepo opens the repository that a flag names. The flags for connecting
// hold for it unless they are meant for another registry, that of ref.
func (o *Opener) OpenOtherRepo(ctx context.Context, ref reference.Reference, flag, text string, access store.Access) (store.Store, reference.Reference, error) {
	other, err := reference.ParseRegistry(text)
	if err == nil && other.Name() != "" {
		err = fault.Usage.Errorf("it takes a repository, without a tag or digest; write %s", other.Path())
	}
	if err != nil {
		return nil, other, fmt.Errorf("--%s: %w", flag, err)
	}
	via := o
	if ref.Layout == "" && other.Registry != ref.Registry {
		via = o.forOtherRegistry()
	} else if ref.PlainHTTP {
		other.PlainHTTP = true
	}
	s, err := via.openRegistry(ctx, other, access)
	return s, other, err
}

// subjectsAccess is Read where a command only attaches, and to another repository.
func (o *Opener) subjectsAccess(ref reference.Reference, access store.Access) store.Access {
	if !o.IsDestination && o.usesReferrersRepo(ref) {
		return store.Read
	}
	return access
}

func (o *Opener) usesReferrersRepo(ref reference.Reference) bool {
	other, _ := reference.ParseRegistry(o.ReferrersRepo)
	return o.ReferrersRepo != "" && (ref.Layout != "" || other.Path() != ref.Path() || other.Name() != "")
}

// join adds the referrers repository, if there is one, to the store of ref, and lets ref tell what lies there.
func (o *Opener) join(ctx context.Context, subjects store.Store, ref *reference.Reference, access store.Access) (store.Store, error) {
	if !o.usesReferrersRepo(*ref) {
		return subjects, nil
	}
	attachments, other, err := o.OpenOtherRepo(ctx, *ref, o.FlagPrefix+"referrers-repo", o.ReferrersRepo, access)
	if err != nil {
		_ = subjects.Close()
		return nil, err
	}
	subjectsRepo := ref.Path()
	if ref.Layout != "" {
		subjectsRepo = layoutInMark
	}
	joined := split.New(subjects, attachments, subjectsRepo, other.Path())
	ref.FoundIn = func(d digest.Digest) (string, bool) { return other.Path(), joined.IsAttachment(d) }
	return joined, nil
}

// forOtherRegistry returns an opener for a registry that the settings are not meant for.
func (o *Opener) forOtherRegistry() *Opener {
	return &Opener{Registries: o.Registries.forOthers(), Registry: o.Registry, TagsReferrers: o.TagsReferrers, cacheDir: o.cacheDir}
}
