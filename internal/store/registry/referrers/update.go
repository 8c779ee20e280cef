package referrers

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/opencontainers/go-digest"
	"github.com/sirupsen/logrus"

	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/parallel"
	"github.com/affix-oci/affix/internal/store"
)

// Update applies the changes and confirms them. All subjects proceed at once, so their waits overlap.
func (l *Lists) Update(ctx context.Context, changes store.Changes) error {
	writer := NewWriter(l.opts.Wait)
	writer.usualPut, writer.stalled = l.puts.usual(), l.warnOfStall
	subjects := slices.Sorted(maps.Keys(changes))
	return parallel.Limited(ctx, max(1, len(subjects)), subjects, func(ctx context.Context, subject digest.Digest) error {
		change := *changes[subject]
		err := parallel.All(ctx,
			func(ctx context.Context) error { return l.updateSubject(ctx, writer, subject, change) },
			func(ctx context.Context) error { l.dropLeftTags(ctx, subject, change.Remove); return nil })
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
		if l.opts.OwnTags && !change.Thorough && (errors.Is(err, ErrImmutableTag) || errors.Is(err, store.ErrTagTaken) && len(change.Add) > 0) {
			return l.makeDoWithOwnTags(ctx, subject, change.Add, err)
		}
		return err
	}
	// A delete can drop the entries of others just as a PUT can.
	if len(change.Remove) > 0 {
		if err := l.relistDropped(ctx, subject, newTagSet(l.directory.Cheaply(ctx, subject)), nil); err != nil {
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

// TagFor returns the tag to put m under if the caller has none, which saves putting it twice.
func (l *Lists) TagFor(m *oci.Manifest) string {
	if !l.opts.OwnTags || m.Subject == nil || !CanBeTagged(m.Digest) {
		return ""
	}
	return oci.OwnTag(m.Subject.Digest, m.Digest)
}

// NotePut takes note of a manifest that has been put, and of how long that took.
func (l *Lists) NotePut(m *oci.Manifest, tag string, took time.Duration) {
	if l.puts.note(took); tag != "" && tag == l.TagFor(m) {
		l.justTagged.Store(m.Digest, true)
	}
}

// putOwnTags tags the referrers if that was asked for, and records in edit which have a tag.
func (l *Lists) putOwnTags(ctx context.Context, subject digest.Digest, referrers []*oci.Manifest, edit *Edit) error {
	for _, m := range referrers {
		if _, tagged := l.justTagged.LoadAndDelete(m.Digest); !tagged && CanBeTagged(m.Digest) {
			edit.Untagged = append(edit.Untagged, m)
		}
		if l.TagFor(m) != "" {
			edit.Tagged = append(edit.Tagged, m.Digest)
		}
	}
	if edit.OwnTags = l.opts.OwnTags && len(referrers) > 0; !edit.OwnTags {
		return nil
	}
	untagged := edit.Untagged
	edit.Untagged = nil
	return parallel.Each(ctx, untagged, l.tags.Of(subject).Own().Put)
}

// makeDoWithOwnTags accepts that the index cannot be written, if affix finds the referrers without it.
func (l *Lists) makeDoWithOwnTags(ctx context.Context, subject digest.Digest, referrers []*oci.Manifest, refusal error) error {
	names, err := l.directory.Fresh(ctx, subject)
	if err != nil {
		return fmt.Errorf("%w: %w; %w", ErrNoTagList, err, refusal)
	}
	tags := newTagSet(names)
	for _, m := range referrers {
		if !tags.has(m.Digest) {
			return fmt.Errorf("%w; %w", lacksTagOf(m.Digest), refusal)
		}
	}
	logrus.Debug(refusal)
	if len(referrers) == 0 {
		logrus.Warnf("%s cannot be changed, so other clients will still find deleted referrers listed there", oci.ReferrersTag(subject))
		return nil
	}
	l.onlyTagsNotice.Do(func() {
		logrus.Infof("%s cannot be changed, so only affix will find the new referrers, by their own tags", oci.ReferrersTag(subject))
	})
	return nil
}

// dropLeftTags is for a registry that lets a tag outlast its manifest. Failures only leave garbage.
func (l *Lists) dropLeftTags(ctx context.Context, subject digest.Digest, removed []digest.Digest) {
	if len(removed) == 0 {
		return
	}
	tags, own := newTagSet(l.directory.Cheaply(ctx, subject)), l.tags.Of(subject).Own()
	err := parallel.Each(ctx, removed, func(ctx context.Context, d digest.Digest) error {
		if !tags.has(d) {
			return nil
		}
		if exists, err := l.manifests.Has(ctx, d); exists || err != nil {
			return err
		}
		return own.Delete(ctx, Named{Tag: tags[startOf(d)]})
	})
	if err != nil {
		logrus.Debugf("the own tag of a deleted referrer stays: %v", err)
	}
}

func (l *Lists) warnOfStall(gap time.Duration) {
	l.stallWarning.Do(func() {
		logrus.Warnf("%.1f s passed between reading and writing the referrers tag, so what other jobs attached meanwhile "+
			"may no longer be listed; --tag-referrers prevents that", gap.Seconds())
	})
}
