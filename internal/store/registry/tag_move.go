package registry

import (
	"context"
	"errors"
	"fmt"

	"github.com/opencontainers/go-digest"
	"github.com/sirupsen/logrus"

	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/notice"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/store"
	"github.com/affix-oci/affix/internal/store/registry/client"
)

// ErrLostWithTag reports a manifest that a tag move has deleted for good.
var ErrLostWithTag = fault.Other.Errorf("the registry deleted the manifest that the tag pointed to")

// moveTag points tag at m, and keeps the manifest that the tag pointed to. Some
// registries delete a manifest when its only tag moves, even while an index lists it.
func (r *Repository) moveTag(ctx context.Context, m *oci.Manifest, tag string) error {
	previous := r.currentTarget(ctx, tag)
	if previous == "" || previous == m.Digest || r.memory.hasDeleted(previous) {
		return r.putAfterChildren(ctx, m, tag)
	}
	// A manifest that cannot be read does not stop the move, which may be meant to replace it.
	saved, unread := r.save(ctx, previous)
	if fault.NotFound.Matches(unread) {
		return r.putAfterChildren(ctx, m, tag)
	}
	if err := ctx.Err(); err != nil {
		return err
	}
	// From here an interrupt must not leave the previous manifest deleted.
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), undoTimeout)
	defer cancel()
	err := r.putAfterChildren(ctx, m, tag)
	if client.Refusal(err).Final() {
		return err
	}
	return errors.Join(err, r.keep(ctx, previous, saved, unread))
}

// currentTarget returns the digest that tag points to, or "" if there is none or the registry does not tell.
func (r *Repository) currentTarget(ctx context.Context, tag string) digest.Digest {
	if d, known := r.memory.target(tag); known {
		return d
	}
	desc, err := r.Resolve(ctx, tag)
	if fault.NotFound.Ignore(err) != nil && !store.IsUnreadable(err) && ctx.Err() == nil {
		// The move goes on, since it may be meant to replace what cannot be read.
		notice.Warnf(ctx, "could not find out what the tag %s points to, so that manifest is not put back if the registry deletes it: %v", tag, err)
	}
	return desc.Digest
}

// save reads a manifest once, however many of its tags move.
func (r *Repository) save(ctx context.Context, d digest.Digest) (*oci.Manifest, error) {
	turn := r.saving.of(d)
	turn.Lock()
	defer turn.Unlock()
	if m := r.memory.manifest(d); m != nil {
		return m, nil
	}
	m, err := r.Manifest(ctx, string(d))
	if err == nil {
		r.memory.noteManifest(m)
	}
	return m, err
}

// keep sees to it that the manifest d has outlasted its tag. If saved is nil, unread says why.
func (r *Repository) keep(ctx context.Context, d digest.Digest, saved *oci.Manifest, unread error) error {
	there, err := r.HasManifest(ctx, d)
	switch {
	case there && (saved == nil || saved.Subject == nil):
		return nil
	case saved == nil && err != nil:
		notice.Warnf(ctx, "could not check that %s is still there after its tag moved: %v", d, err)
		return nil
	case saved == nil:
		err = fmt.Errorf("%s is gone, and %w: %w", d, store.ErrNotRestored, unread)
	default:
		logrus.Debugf("putting back %s or its entry, which may have gone with its tag", d)
		backups := []store.Backup{{Manifest: saved}}
		for _, entry := range oci.Unique(saved.Children) {
			if child := r.memory.manifest(entry.Digest); child != nil {
				backups = append(backups, store.Backup{Manifest: child})
			}
		}
		_, err = store.PutBack(ctx, r, backups, true)
	}
	switch {
	case err == nil:
		return nil
	case errors.Is(err, ErrContentMissing):
		notice.Warnf(ctx, "the registry deleted %s when its tag moved, and it cannot be put back: %v", d, err)
		return nil
	}
	// The cause is only quoted, so that nobody takes it for a refusal of the new manifest.
	return fmt.Errorf("%w: %s", ErrLostWithTag, err.Error())
}

// putAfterChildren is put for a manifest that may be an index. The registry refuses
// one while another tag move has just deleted a child, so that child is put back first.
func (r *Repository) putAfterChildren(ctx context.Context, m *oci.Manifest, tag string) error {
	err := r.put(ctx, m, tag)
	tried := map[digest.Digest]bool{}
	for client.Refusal(err).Final() {
		before := len(tried)
		for _, child := range m.Children {
			if saved := r.memory.manifest(child.Digest); saved != nil && !tried[child.Digest] {
				tried[child.Digest] = true
				if r.keep(ctx, child.Digest, saved, nil) != nil {
					return err
				}
			}
		}
		if len(tried) == before {
			break
		}
		err = r.put(ctx, m, tag)
	}
	return err
}
