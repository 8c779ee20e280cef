package referrers

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"github.com/opencontainers/go-digest"
	"github.com/sirupsen/logrus"

	"github.com/affix-oci/affix/internal/attachment"
	"github.com/affix-oci/affix/internal/notice"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/parallel"
)

// TagFor returns the tag to put m under if the caller has none, which saves putting it twice.
func (l *Lists) TagFor(m *oci.Manifest) string {
	if !l.opts.OwnTags || m.Subject == nil || !CanBeTagged(m.Digest) {
		return ""
	}
	return attachment.OwnTag(m.Subject.Digest, m.Digest)
}

// NotePut records that a manifest has been put, and how long that took.
func (l *Lists) NotePut(m *oci.Manifest, tag string, took time.Duration) {
	l.puts.record(took)
	if tag != "" && tag == l.TagFor(m) {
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
	edit.OwnTags = l.opts.OwnTags && len(referrers) > 0
	if !edit.OwnTags {
		return nil
	}
	untagged := edit.Untagged
	edit.Untagged = nil
	return parallel.Each(ctx, untagged, l.tags.Of(subject).Own().Put)
}

// fallBackOnOwnTags ignores a refusal to write the index, provided that affix finds the referrers by
// their own tags.
func (l *Lists) fallBackOnOwnTags(ctx context.Context, subject digest.Digest, referrers []*oci.Manifest, refusal error) error {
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
		notice.Warnf(ctx, "%s cannot be changed, so other clients will still find deleted referrers listed there", oci.ReferrersTag(subject))
		return nil
	}
	l.onlyTagsNotice.Do(func() {
		notice.Infof(ctx, "%s cannot be changed, so only affix will find the new referrers, by their own tags", oci.ReferrersTag(subject))
	})
	return nil
}

// deleteLeftoverTags removes own tags on a registry that keeps the tags of a deleted manifest.
// Failures only leave garbage.
func (l *Lists) deleteLeftoverTags(ctx context.Context, subject digest.Digest, removed []digest.Digest) {
	if len(removed) == 0 {
		return
	}
	names, listErr := l.directory.Cheaply(ctx, subject)
	tags, own := newTagSet(names), l.tags.Of(subject).Own()
	err := parallel.Each(ctx, removed, func(ctx context.Context, d digest.Digest) error {
		if !tags.has(d) {
			return nil
		}
		if exists, err := l.manifests.Has(ctx, d); exists || err != nil {
			return err
		}
		return own.Delete(ctx, Named{Tag: tags[startOf(d)]})
	})
	if err = cmp.Or(listErr, err); err != nil {
		logrus.Debugf("the own tag of a deleted referrer stays: %v", err)
	}
}
