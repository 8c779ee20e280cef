package referrers

import (
	"context"
	"errors"
	"slices"
	"sync"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/notice"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/parallel"
	"github.com/affix-oci/affix/internal/store"
)

// Read returns what is listed for subject, unconfirmed. The API may narrow it to
// artifactType. A referrer that only an own tag leads to comes without a type.
func (l *Lists) Read(ctx context.Context, subject digest.Digest, artifactType string) ([]oci.Descriptor, error) {
	var list list
	var names []string
	err := parallel.All(ctx,
		func(ctx context.Context) (err error) { list, err = l.readList(ctx, subject, artifactType); return err },
		func(ctx context.Context) (err error) { names, err = l.directory.Cheaply(ctx, subject); return err })
	if err != nil {
		return nil, err
	}
	// An API seldom drops an entry, so it is not worth reading more than the first page of tags.
	if !list.fromAPI || l.opts.OwnTags {
		names, err = l.directory.Known(ctx, subject)
		if isRefused(err) && list.OwnTags {
			notice.Warnf(ctx, "referrers of %s may be left out, as the tags cannot be listed: %v", subject, err)
		}
		if err = l.directory.unlessRefused(ctx, err); err != nil {
			return nil, err
		}
	}
	tags := newTagSet(names)
	// Read the list unfiltered if it seems short. The registry may have recorded wrong types, and own tags
	// cover all types.
	if list.fromAPI && artifactType != "" && (len(list.Entries) == 0 || len(tags.beyond(list.Entries)) > 0) {
		if list, err = l.readList(ctx, subject, ""); err != nil {
			return nil, err
		}
	}
	named, err := parallel.Map(ctx, tags.beyond(list.Entries), l.tags.Of(subject).Own().Follow)
	if err != nil {
		return nil, err
	}
	for _, entry := range list.Entries {
		if l.opts.OwnTags && !tags.has(entry.Digest) && CanBeTagged(entry.Digest) {
			l.states.Store(entry.Digest, store.LacksOwnTag)
		} else {
			l.states.Delete(entry.Digest)
		}
	}
	more := unlisted(named, list.Entries)
	for _, desc := range more {
		l.states.Store(desc.Digest, store.LacksEntry)
	}
	entries := slices.Concat(list.Entries, more)
	if !list.fromAPI || l.opts.Mode == ByAPI {
		return entries, nil
	}
	older, err := l.fromBeforeAPI(ctx, subject, entries)
	return append(entries, older...), err
}

// fromBeforeAPI returns the referrers that only the referrers tag lists. A registry
// that gains the API need not list what was pushed before.
func (l *Lists) fromBeforeAPI(ctx context.Context, subject digest.Digest, listed []oci.Descriptor) ([]oci.Descriptor, error) {
	exists, known := l.directory.Has(ctx, oci.ReferrersTag(subject), l.opts.ReadOnly)
	if !known && l.opts.ReadOnly {
		var err error
		exists, err = l.tags.Exists(ctx, subject)
		switch {
		case store.IsUnreadable(err):
		case isRefused(err): // the API has answered, so this is no reason to fail
			l.olderWarning.Do(func() {
				notice.Warnf(ctx, "referrers from before the registry had the referrers API may be missed: %v", err)
			})
		case err != nil:
			return nil, err
		}
	}
	if !exists {
		return nil, ctx.Err()
	}
	index, err := l.tags.Read(ctx, subject)
	if errors.Is(err, store.ErrTagTaken) || store.IsUnreadable(err) {
		return nil, nil
	}
	var older []oci.Descriptor
	inAPI := oci.DigestSet(listed)
	for _, entry := range index.Entries {
		if !inAPI[entry.Digest] {
			older = append(older, oci.Plain(entry))
		}
	}
	// The tag may be a user's, on an index of images. One true referrer shows that it is not.
	isListing := index.Unique || len(older) < len(index.Entries)
	for i := 0; i < len(older) && !isListing && err == nil; i++ {
		var confirmed []*oci.Manifest
		confirmed, err = readable(ctx, l.tags.Of(subject), older[i:i+1])
		isListing = len(confirmed) > 0
	}
	if !isListing || oci.Lists(older, subject) {
		return nil, err
	}
	for _, entry := range older {
		l.states.Store(entry.Digest, store.LacksAPIEntry)
	}
	return older, err
}

// ListingState says what a referrer lacked when Read last showed it.
func (l *Lists) ListingState(referrer digest.Digest) store.ListingState {
	found, _ := l.states.Load(referrer)
	state, _ := found.(store.ListingState)
	return state
}

// list is what other clients see.
type list struct {
	Index
	fromAPI bool
}

func (l *Lists) readList(ctx context.Context, subject digest.Digest, artifactType string) (list, error) {
	readTag := sync.OnceValues(func() (Index, error) { return l.tags.Read(ctx, subject) })
	if l.mode() == Detect && l.firstDenial.Load() != nil { // the API is likely to deny this one too
		var reading sync.WaitGroup
		defer reading.Wait()
		reading.Go(func() { _, _ = readTag() })
	}
	entries, hasAPI, err := l.askAPI(ctx, subject, artifactType)
	if err != nil || hasAPI {
		return list{Index{Entries: entries}, hasAPI}, err
	}
	index, err := readTag()
	if errors.Is(err, store.ErrTagTaken) {
		notice.Warnf(ctx, "%v", err)
		return list{}, nil
	}
	if index.IsSubject {
		l.subjectWarning.Do(func() {
			notice.Warnf(ctx, "attachments cannot be listed here, and some may be missed: the registry has no referrers API, and the tag %s returns the subject itself", oci.ReferrersTag(subject))
		})
	}
	return list{Index: index}, err
}
