package referrers

import (
	"context"

	"github.com/opencontainers/go-digest"
	"github.com/sirupsen/logrus"

	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/parallel"
)

// relistRounds is how often the entries of others are put again.
const relistRounds = 6

// lookAtAPI reads the list and the own tags at the same time. A failure to list the tags is ignored.
func (l *Lists) lookAtAPI(ctx context.Context, subject digest.Digest) (entries []oci.Descriptor, tags tagSet, hasAPI bool, err error) {
	if l.mode() == ByTag {
		return nil, nil, false, nil
	}
	err = parallel.All(ctx,
		func(ctx context.Context) (err error) { entries, hasAPI, err = l.askAPI(ctx, subject, ""); return err },
		func(ctx context.Context) error {
			l.directory.Outdate()
			if l.opts.OwnTags {
				names, _ := l.directory.Known(ctx, subject)
				tags = newTagSet(names)
			} else {
				tags = newTagSet(l.directory.Cheaply(ctx, subject))
			}
			return nil
		})
	return entries, tags, hasAPI, err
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
			logrus.Warnf("the referrers API does not list %s, so only affix finds it; affix repo check --fix tries again", dropped[0].Digest)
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
