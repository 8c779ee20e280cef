package referrers

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/parallel"
	"github.com/affix-oci/affix/internal/store"
)

// Update applies the changes and confirms them. All subjects proceed at once, so their waits overlap.
func (l *Lists) Update(ctx context.Context, changes store.Changes) error {
	writer := NewWriter(l.opts.Wait)
	writer.usualPut, writer.stalled = l.puts.get(), func(gap time.Duration) { l.warnOfStall(ctx, gap) }
	return changes.Each(ctx, func(ctx context.Context, subject digest.Digest, change *store.Change) error {
		err := parallel.All(ctx,
			func(ctx context.Context) error { return l.updateSubject(ctx, writer, subject, *change) },
			func(ctx context.Context) error { l.deleteLeftoverTags(ctx, subject, change.Remove); return nil })
		if errors.Is(err, store.ErrTagTaken) && len(change.Add) == 0 {
			return nil // it lists nothing that could be removed
		}
		if err != nil {
			return fmt.Errorf("update the referrers of %s: %w", subject, err)
		}
		return nil
	}).Err()
}

func (l *Lists) updateSubject(ctx context.Context, writer *Writer, subject digest.Digest, change store.Change) error {
	edit := Edit{Remove: change.Remove, Required: change.Required, Tidy: change.Tidy || len(change.Remove) > 0, Thorough: change.Thorough}
	if err := l.putOwnTags(ctx, subject, change.Add, &edit); err != nil {
		return err
	}
	hasAPI, err := l.confirmInAPI(ctx, subject, change, edit.Untagged)
	if err != nil {
		return err
	}
	for _, m := range change.Correct {
		edit.Add = append(edit.Add, m.Entry())
	}
	tag := l.tags.Of(subject)
	if !hasAPI {
		for _, m := range change.Add {
			edit.Add = append(edit.Add, m.Entry())
		}
		err := writer.Apply(ctx, tag, edit)
		if l.opts.OwnTags && !change.Thorough && (errors.Is(err, store.ErrImmutableListing) || errors.Is(err, store.ErrTagTaken) && len(change.Add) > 0) {
			return l.fallBackOnOwnTags(ctx, subject, change.Add, err)
		}
		return err
	}
	// A delete can drop the entries of others just as a PUT can.
	if len(change.Remove) > 0 {
		if err := l.relistDropped(ctx, subject, tagsToRelist(ctx, subject, l.directory.Cheaply), nil); err != nil {
			return err
		}
	}
	if len(edit.Add) == 0 && !edit.Tidy {
		return nil
	}
	// A tag from before the registry had the API must not go on listing what is gone.
	if exists, err := l.tags.Exists(ctx, subject); !exists {
		return err
	}
	edit.OwnTags, edit.Tagged, edit.Untagged = false, nil, nil
	return writer.Apply(ctx, tag, edit)
}
