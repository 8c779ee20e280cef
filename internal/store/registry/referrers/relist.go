package referrers

import (
	"context"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/notice"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/parallel"
)

// relistRounds is how often the entries of others are put again.
const relistRounds = 6

// lookAtAPI reads the list and the own tags at the same time.
func (l *Lists) lookAtAPI(ctx context.Context, subject digest.Digest) (entries []oci.Descriptor, tags tagSet, hasAPI bool, err error) {
	if l.mode() == ByTag {
		return nil, nil, false, nil
	}
	err = parallel.All(ctx,
		func(ctx context.Context) (err error) { entries, hasAPI, err = l.askAPI(ctx, subject, ""); return err },
		func(ctx context.Context) error {
			l.directory.Outdate()
			find := l.directory.Cheaply
			if l.opts.OwnTags {
				find = l.directory.Known
			}
			tags = tagsToRelist(ctx, subject, find)
			return nil
		})
	return entries, tags, hasAPI, err
}

// tagsToRelist finds own tags for a writer. Its own change does not depend on them, so a failure is only named.
func tagsToRelist(ctx context.Context, subject digest.Digest, find func(context.Context, digest.Digest) ([]string, error)) tagSet {
	names, err := find(ctx, subject)
	if err != nil && !isRefused(err) && ctx.Err() == nil {
		notice.Warnf(ctx, "could not check that the referrers API still lists the referrers that have own tags: %v", err)
	}
	return newTagSet(names)
}

// relistDropped puts again the referrers that have an own tag and that the API has dropped.
func (l *Lists) relistDropped(ctx context.Context, subject digest.Digest, tags tagSet, entries []oci.Descriptor) (err error) {
	tag := l.tags.Of(subject)
	for round := 0; len(tags.beyond(entries)) > 0; round++ {
		// The list may simply have been read before those tags were put.
		if entries, _, err = l.askAPI(ctx, subject, ""); err != nil {
			return err
		}
		named, err := parallel.Map(ctx, tags.beyond(entries), tag.Own().Follow)
		if err != nil {
			return err
		}
		dropped, err := readable(ctx, tag, unlisted(named, entries))
		if err != nil || len(dropped) == 0 {
			return err
		}
		if round == relistRounds {
			notice.Warnf(ctx, "the referrers API does not list %s, so only affix finds it; affix repo check --fix tries again", dropped[0].Digest)
			return nil
		}
		if _, err := l.putAgain(ctx, dropped, round, false); err != nil {
			return err
		}
		if entries, tags, _, err = l.lookAtAPI(ctx, subject); err != nil {
			return err
		}
	}
	return nil
}
