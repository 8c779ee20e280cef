package referrers

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/parallel"
	"github.com/affix-oci/affix/internal/store"
)

// Update applies the changes and confirms them. All subjects proceed at once, so their waits overlap.
func (l *Lists) Update(ctx context.Context, changes store.Changes) error {
	writer := NewWriter(l.opts.Wait)
	subjects := slices.Sorted(maps.Keys(changes))
	return parallel.Limited(ctx, max(1, len(subjects)), subjects, func(ctx context.Context, subject digest.Digest) error {
		err := l.updateSubject(ctx, writer, subject, *changes[subject])
		if errors.Is(err, store.ErrTagTaken) && len(changes[subject].Add) == 0 {
			return nil // it lists nothing that could be removed
		}
		if err != nil {
			return fmt.Errorf("update the referrers of %s: %w", subject, err)
		}
		return nil
	})
}

func (l *Lists) updateSubject(ctx context.Context, writer *Writer, subject digest.Digest, change store.Change) error {
	hasAPI, err := l.confirmInAPI(ctx, subject, change)
	if err != nil {
		return err
	}
	edit := Edit{Remove: change.Remove, Required: change.Required, Tidy: change.Tidy || len(change.Remove) > 0}
	for _, m := range change.Correct {
		edit.Add = append(edit.Add, m.Entry())
	}
	tag := l.tags.Of(subject)
	if !hasAPI {
		for _, m := range change.Add {
			edit.Add = append(edit.Add, m.Entry())
		}
		return writer.Apply(ctx, tag, edit)
	}
	if len(edit.Add) == 0 && !edit.Tidy {
		return nil
	}
	// A tag from before the registry had the API must not go on listing what is gone.
	if exists, err := l.tags.Exists(ctx, subject); !exists {
		return err
	}
	return writer.Apply(ctx, tag, edit)
}
