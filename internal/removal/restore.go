package removal

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/notice"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/parallel"
	"github.com/affix-oci/affix/internal/store"
)

// restoreTimeout is how long putting things back goes on, after an interrupt too.
const restoreTimeout = 5 * time.Minute

// ErrNotRestored reports content that should be there, is gone, and could not be put back.
var ErrNotRestored = fault.Other.Errorf("it could not be put back")

// backup is a manifest that has been read, with the tags that it should have.
type backup struct {
	*oci.Manifest
	tags []string
	// optional is set if nothing holds it, so that its loss is only a warning.
	optional bool
}

// restore looks whether the manifests and their tags are there, and puts back
// those that are not. It returns the manifests that were gone and are back.
func restore(ctx context.Context, s store.Target, backups []backup, list bool) (restored []*oci.Manifest, err error) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), restoreTimeout)
	defer cancel()
	present, err := parallel.Map(ctx, backups, func(ctx context.Context, b backup) (bool, error) { return exists(ctx, s, string(b.Digest)) })
	if err != nil {
		return nil, fmt.Errorf("could not look whether the rest is still there: %w", err)
	}
	// One at a time, and on past a failure, so that as much as possible comes back.
	var failures []error
	fail := func(b backup, err error) {
		if b.optional {
			notice.Warnf(ctx, "the registry has deleted %s too, and does not take it back: %v", b.Digest, err)
		} else {
			failures = append(failures, fmt.Errorf("%s is gone, and %w: %w", b.describe(), ErrNotRestored, err))
		}
	}
	changes, untouched := store.Changes{}, store.Changes{}
	for i, b := range backups {
		if present[i] {
			untouched.Add(b.Manifest)
		}
	}
	// An index is refused until what it lists is back, so repeat until a pass restores nothing more.
	refused := make([]error, len(backups))
	for before := -1; before < len(restored); {
		before = len(restored)
		for i, b := range backups {
			if present[i] {
				continue
			}
			refused[i] = s.PutManifest(ctx, b.Manifest, "")
			if refused[i] == nil {
				present[i], restored = true, append(restored, b.Manifest)
				changes.Add(b.Manifest)
			}
		}
	}
	if list {
		if err := relist(ctx, s, changes, untouched); err != nil {
			failures = append(failures, fmt.Errorf("an entry is gone, and %w: %w", ErrNotRestored, err))
		}
	}
	tagErrs, _ := parallel.Map(ctx, parallel.Indexes(len(backups)), func(ctx context.Context, i int) (error, error) {
		if !present[i] {
			return refused[i], nil
		}
		return restoreTags(ctx, s, backups[i]), nil
	})
	for i, err := range tagErrs {
		if err != nil {
			fail(backups[i], err)
		}
	}
	return restored, errors.Join(append(failures, ctx.Err())...)
}

// relist lists what was put back, and what a registry has dropped from its own
// list although it is there. olareg does that to a referrer that loses a tag.
func relist(ctx context.Context, s store.Target, changes, untouched store.Changes) error {
	subjects := slices.Collect(maps.Keys(untouched))
	lists, err := parallel.Map(ctx, subjects, func(ctx context.Context, subject digest.Digest) ([]oci.Descriptor, error) {
		return s.Referrers(ctx, subject, "")
	})
	for i, subject := range subjects {
		for _, m := range untouched[subject].Add {
			if err == nil && s.DerivesReferrers() && (!oci.Lists(lists[i], m.Digest) || s.ListingState(m.Digest) == store.LacksEntry) {
				changes.Add(m)
			}
		}
	}
	if len(changes) == 0 {
		return err
	}
	return errors.Join(err, s.UpdateReferrers(ctx, changes))
}

// restoreTags leaves alone a tag that points to something else by now.
func restoreTags(ctx context.Context, s store.Target, b backup) error {
	for _, tag := range b.tags {
		there, err := exists(ctx, s, tag)
		if err == nil && !there {
			err = store.PutTags(ctx, s, b.Manifest, []string{tag})
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (b backup) describe() string {
	if len(b.tags) == 0 {
		return string(b.Digest)
	}
	return fmt.Sprintf("%s (%s)", b.Digest, strings.Join(b.tags, ", "))
}

func exists(ctx context.Context, s store.ManifestReader, reference string) (bool, error) {
	_, err := s.Resolve(ctx, reference)
	if store.IsUnreadable(err) {
		return true, nil
	}
	return err == nil, fault.NotFound.Ignore(err)
}

// guard puts back what a registry took along with what it was asked to delete.
func guard(ctx context.Context, s store.Target, survivors []backup, list bool) error {
	restored, err := restore(ctx, s, survivors, list)
	for _, m := range restored {
		notice.Infof(ctx, "the registry deleted %s too; it has been put back", m.Digest)
	}
	return err
}
