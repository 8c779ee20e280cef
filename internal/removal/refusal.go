package removal

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/attachment"
	"github.com/affix-oci/affix/internal/notice"
	"github.com/affix-oci/affix/internal/parallel"
	"github.com/affix-oci/affix/internal/store"
)

// rollBack puts back what went for the sake of a subject that is still there.
func (e *execution) rollBack(ctx context.Context) error {
	var backups []store.Backup
	stays := map[digest.Digest]bool{}
	// A child goes only after its indexes, so it never has to come back itself.
	isSubject := func(r Removal) bool { return r.with == "" || r.unheld }
	there, _ := parallel.Map(ctx, e.Removals, func(ctx context.Context, r Removal) (bool, error) {
		if !isSubject(r) {
			return false, nil
		}
		there, err := store.Exists(ctx, e.store, string(r.Digest))
		return there || err != nil, nil // one that cannot be asked about may well be there
	})
	for i, r := range slices.Backward(e.Removals) {
		if isSubject(r) {
			stays[r.Digest] = there[i]
		} else if stays[r.with] {
			stays[r.Digest], backups = true, append(backups, store.Backup{Manifest: r.Manifest, Tags: r.Tags})
		}
	}
	restored, err := store.PutBack(ctx, e.store, backups, !e.keepListings)
	for _, m := range restored {
		if m.Subject != nil && e.unlist[m.Subject.Digest] != nil {
			change := e.unlist[m.Subject.Digest]
			change.Remove = slices.DeleteFunc(change.Remove, func(d digest.Digest) bool { return d == m.Digest })
		}
	}
	if len(restored) > 0 {
		notice.Infof(ctx, "the registry kept a manifest, so its attachments have been put back (%d in all)", len(restored))
	}
	return err
}

// untagInstead is for a manifest that the registry keeps for an index without a tag, which the plan could not see.
func (e *execution) untagInstead(ctx context.Context, r Removal, refusal error) error {
	u := Untagging{Tags: slices.DeleteFunc(slices.Clone(r.Tags), attachment.IsDigestTag), survivors: []store.Backup{{Manifest: r.Manifest}}}
	if err := u.execute(e.lasting, e.store); err != nil {
		return fmt.Errorf("tag %s: %w", strings.Join(u.Tags, ", "), err)
	}
	notice.Warnf(ctx, "%s stays, with its attachments: %v", r.Digest, refusal)
	e.spare(r)
	return nil
}

func (e *execution) spare(r Removal) {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.spared[r.Digest] = true
	for _, child := range r.toDelete().Children {
		e.spared[child.Digest] = true
	}
}

// moveSparedToKept makes the plan tell what has really gone.
func (e *execution) moveSparedToKept() {
	for _, r := range slices.Backward(e.Removals) {
		if !r.unheld && e.spared[r.with] {
			e.spared[r.Digest] = true
		} else if e.spared[r.Digest] {
			e.Kept = append(e.Kept, Kept{r.Attachment, "the registry says that an index lists it"})
		}
	}
	e.Removals = slices.DeleteFunc(e.Removals, func(r Removal) bool { return e.spared[r.Digest] })
}

// guard puts back what a registry took along with what it was asked to delete.
func guard(ctx context.Context, s store.Target, survivors []store.Backup, list bool) error {
	restored, err := store.PutBack(ctx, s, survivors, list)
	for _, m := range restored {
		notice.Infof(ctx, "the registry deleted %s too; it has been put back", m.Digest)
	}
	return err
}
