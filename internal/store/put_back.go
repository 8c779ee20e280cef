package store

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
)

// PutBackTimeout is how long putting things back goes on, after an interrupt too.
const PutBackTimeout = 5 * time.Minute

// ErrNotRestored reports content that should be there, is gone, and could not be put back.
var ErrNotRestored = fault.Other.Errorf("it could not be put back")

// Backup is a manifest that has been read, with the tags that it should have.
type Backup struct {
	*oci.Manifest
	Tags []string
	// Optional is set if nothing holds it, so that its loss is only a warning.
	Optional bool
}

// PutBack looks whether the manifests and their tags are there, and stores those that are not. With list, it
// lists the referrers among them too. It returns the manifests that were gone and are back.
// It cannot tell who has deleted them: the caller has to know that it was its own request.
func PutBack(ctx context.Context, s Target, backups []Backup, list bool) (restored []*oci.Manifest, _ error) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), PutBackTimeout)
	defer cancel()
	all := withDroppedChildren(ctx, s, lookFor(ctx, s, backups))
	changes, untouched := Changes{}, Changes{}
	for _, b := range all {
		if b.isThere {
			untouched.Add(b.Manifest)
		}
	}
	// One at a time, and on past a failure, so that as much as possible comes back.
	// An index is refused until what it lists is back, so repeat until a pass restores nothing more.
	for again := true; again; {
		again = false
		for _, b := range all {
			if b.isThere {
				continue
			}
			if b.err = s.PutManifest(ctx, b.Manifest, ""); b.err == nil {
				b.isThere, again = true, true
				changes.Add(b.Manifest)
			}
		}
	}
	var failures []error
	if list {
		failures = append(failures, Relist(ctx, s, changes, untouched))
	}
	parallel.Every(all, func(b *returning) {
		if b.isThere {
			b.err = restoreTags(ctx, s, b.Backup)
		}
	})
	for _, b := range all {
		if b.isThere && b.wasGone {
			restored = append(restored, b.Manifest)
		}
		switch {
		case b.err == nil:
		case b.Optional:
			notice.Warnf(ctx, "the registry has deleted %s too, and does not take it back: %v", b.Digest, b.err)
		case b.wasGone:
			failures = append(failures, fmt.Errorf("%s is gone, and %w: %w", b.Backup, ErrNotRestored, b.err))
		default:
			failures = append(failures, fmt.Errorf("%s may be gone, and %w: %w", b.Backup, ErrNotRestored, b.err))
		}
	}
	return restored, errors.Join(append(failures, ctx.Err())...)
}

// returning is a backup on its way back. If the store does not tell whether it is there, it is put again.
type returning struct {
	Backup
	isThere, wasGone bool
	err              error
}

func lookFor(ctx context.Context, s ManifestReader, backups []Backup) (all []*returning) {
	for i, got := range parallel.Try(backups, func(b Backup) (bool, error) { return Exists(ctx, s, string(b.Digest)) }) {
		all = append(all, &returning{Backup: backups[i], isThere: got.Value, wasGone: !got.Value && got.Err == nil})
	}
	return all
}

// withDroppedChildren adds the children that an index has taken along. zot still serves those as
// blobs until it collects garbage, which saves reading every platform before each request that may take one.
func withDroppedChildren(ctx context.Context, s Source, all []*returning) []*returning {
	known := map[digest.Digest]bool{}
	for _, b := range all {
		known[b.Digest] = true
	}
	for i := 0; i < len(all); i++ {
		index := all[i]
		if !index.wasGone {
			continue
		}
		entries := slices.DeleteFunc(oci.Unique(index.Children), func(entry oci.Descriptor) bool { return known[entry.Digest] })
		maps.Copy(known, oci.DigestSet(entries))
		for j, child := range parallel.Try(entries, func(entry oci.Descriptor) (*oci.Manifest, error) { return readIfDropped(ctx, s, entry) }) {
			if child.Err != nil { // it may never have been there, and the others can still come back
				notice.Warnf(ctx, "the registry has deleted the index %s, and its child %s is not there either: %v", index.Digest, entries[j].Digest, child.Err)
			} else if child.Value != nil {
				all = append(all, &returning{Backup: Backup{Manifest: child.Value, Optional: index.Optional}, wasGone: true})
			}
		}
	}
	return all
}

// readIfDropped returns nil for a manifest that is there.
func readIfDropped(ctx context.Context, s Source, entry oci.Descriptor) (*oci.Manifest, error) {
	if there, err := Exists(ctx, s, string(entry.Digest)); there || err != nil {
		return nil, err
	}
	raw, err := BlobIn(s, entry).Bytes(ctx, oci.MaxManifestSize)
	if err != nil {
		return nil, err
	}
	return oci.Parse(raw, entry.MediaType, entry.Digest.Algorithm())
}

// Relist applies the changes, and lists again those of the untouched referrers that have lost their entry.
func Relist(ctx context.Context, s Target, changes, untouched Changes) error {
	subjects := slices.Collect(maps.Keys(untouched))
	lists, err := parallel.Map(ctx, subjects, func(ctx context.Context, subject digest.Digest) ([]oci.Descriptor, error) {
		return s.Referrers(ctx, subject, "")
	})
	for i, subject := range subjects {
		for _, m := range untouched[subject].Add {
			if err == nil && (!oci.Lists(lists[i], m.Digest) || s.ListingState(m.Digest) == LacksEntry) {
				changes.Add(m)
			}
		}
	}
	if len(changes) > 0 {
		err = errors.Join(err, s.UpdateReferrers(ctx, changes))
	}
	if err != nil {
		return fmt.Errorf("an entry may be gone, and %w: %w", ErrNotRestored, err)
	}
	return nil
}

// restoreTags leaves alone a tag that points to something else by now.
func restoreTags(ctx context.Context, s Target, b Backup) error {
	for _, tag := range b.Tags {
		there, err := Exists(ctx, s, tag)
		if err == nil && !there {
			err = PutTags(ctx, s, b.Manifest, []string{tag})
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (b Backup) String() string {
	if len(b.Tags) == 0 {
		return string(b.Digest)
	}
	return fmt.Sprintf("%s (%s)", b.Digest, strings.Join(b.Tags, ", "))
}

// Exists reports whether a tag or a digest names a manifest, which may be unreadable.
func Exists(ctx context.Context, s ManifestReader, reference string) (bool, error) {
	_, err := s.Resolve(ctx, reference)
	if IsUnreadable(err) {
		return true, nil
	}
	return err == nil, fault.NotFound.Ignore(err)
}
