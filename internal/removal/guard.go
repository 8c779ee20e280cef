package removal

import (
	"context"
	"errors"
	"slices"

	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/notice"
	"github.com/affix-oci/affix/internal/parallel"
	"github.com/affix-oci/affix/internal/store"
)

// This file undoes what a registry takes along with what it is asked to delete. It looks
// just before the request and just after, so that it does not undo the delete of another job.

// stillThere returns those of the backups that the store has, each with the tags that still point to it.
func stillThere(ctx context.Context, s store.ManifestReader, backups []store.Backup) ([]store.Backup, error) {
	found, err := parallel.Map(ctx, backups, func(ctx context.Context, b store.Backup) (store.Backup, error) {
		if there, err := store.Exists(ctx, s, string(b.Digest)); !there {
			return store.Backup{}, err
		}
		tags, err := parallel.Map(ctx, b.Tags, func(ctx context.Context, tag string) (string, error) {
			if desc, err := s.Resolve(ctx, tag); desc.Digest != b.Digest {
				return "", fault.NotFound.Ignore(err)
			}
			return tag, nil
		})
		b.Tags = slices.DeleteFunc(tags, func(tag string) bool { return tag == "" })
		return b, err
	})
	return slices.DeleteFunc(found, func(b store.Backup) bool { return b.Manifest == nil }), err
}

// guard puts back those of the manifests that are gone, unless isInnocent, which may be nil, shows that our request cannot have taken them.
func guard(ctx context.Context, s store.Target, atRisk []store.Backup, list bool, isInnocent func(context.Context) bool) error {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), store.PutBackTimeout)
	defer cancel()
	var gone []store.Backup
	untouched := store.Changes{}
	for i, there := range parallel.Try(atRisk, func(b store.Backup) (bool, error) { return store.Exists(ctx, s, string(b.Digest)) }) {
		if b := atRisk[i]; !there.Value {
			gone = append(gone, b)
		} else if list && s.DerivesReferrers() { // olareg drops a referrer from its list when it loses a tag
			untouched.Add(b.Manifest)
		}
	}
	if len(gone) > 0 && isInnocent != nil && isInnocent(ctx) {
		return nil
	}
	restored, err := store.PutBack(ctx, s, gone, list)
	for _, m := range restored {
		notice.Infof(ctx, "the registry deleted %s too; it has been put back", m.Digest)
	}
	return errors.Join(err, store.Relist(ctx, s, store.Changes{}, untouched))
}
