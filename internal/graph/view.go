package graph

import (
	"context"
	"slices"
	"sync/atomic"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/attachment"
	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/notice"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/parallel"
	"github.com/affix-oci/affix/internal/store"
)

// askDirectly is for how many subjects the common attachment tags are asked for
// one by one. That is a round trip sooner than waiting for the list of tags.
const askDirectly = 4

// View puts each question to a store once, and keeps the answers and the failures. It is safe for concurrent use.
type View struct {
	Store store.Source
	// Tags, if set before the first use, saves listing the store's tags.
	Tags TagSource
	// ListType, if set before the first use, lets the store narrow its lists of referrers.
	ListType string
	// KeepsConfigs, if set before the first use, saves reading a config again for Config after Created.
	KeepsConfigs bool

	manifests       parallel.Once[digest.Digest, reading]
	attached        parallel.Once[digest.Digest, attached]
	payloads        parallel.Once[digest.Digest, *payload]
	ages            parallel.Once[digest.Digest, age] // of manifests, and of configs
	configs         parallel.Once[digest.Digest, []byte]
	listedTags      parallel.Once[struct{}, TagIndex]
	bytes, subjects atomic.Int64
	hasGuessed      atomic.Bool
}

// reading is a manifest, or the reason why the store will never give it.
type reading struct {
	manifest *oci.Manifest
	err      error
}

// attached is what a store says is attached to a subject.
type attached struct {
	links     []attachment.Link
	otherTags []string
	// absentTags were asked for and are not there.
	absentTags []string
}

// TagIndex holds all tags of a store that are named for a digest, by that digest.
type TagIndex map[digest.Digest][]string

// IndexTags returns the index of a whole list of tags.
func IndexTags(tags []string) TagIndex {
	index := TagIndex{}
	for _, tag := range tags {
		if d := attachment.NamedFor(tag); d != "" {
			index[d] = append(index[d], tag)
		}
	}
	return index
}

// TagSource gives all tags of a store. It is asked for each subject.
type TagSource func(context.Context) (TagIndex, error)

// KnownTags returns the source of tags that have been listed already.
func KnownTags(tags []string) TagSource {
	index := IndexTags(tags)
	return func(context.Context) (TagIndex, error) { return index, nil }
}

// NewView returns a view that has asked nothing yet.
func NewView(s store.Source) *View { return &View{Store: s} }

// Resolve implements store.ManifestReader.
func (v *View) Resolve(ctx context.Context, reference string) (oci.Descriptor, error) {
	return v.Store.Resolve(ctx, reference)
}

// Manifest implements store.ManifestReader. It reads each digest once.
func (v *View) Manifest(ctx context.Context, reference string) (*oci.Manifest, error) {
	d, byDigest := oci.AsDigest(reference)
	if !byDigest {
		return v.Store.Manifest(ctx, reference)
	}
	got, err := v.read(ctx, d)
	if err != nil {
		return nil, err
	}
	return got.manifest, got.err
}

// know takes in a manifest that the caller has read.
func (v *View) know(m *oci.Manifest) {
	_, _ = v.manifests.Get(m.Digest, func() (reading, error) { return reading{manifest: m}, nil })
}

// read fails only if the store does not answer, or the limit is reached.
func (v *View) read(ctx context.Context, d digest.Digest) (reading, error) {
	return v.manifests.Settle(ctx, d, func() (reading, error) {
		if err := oci.Verifiable(d); err != nil {
			return reading{err: err}, nil
		}
		m, err := v.Store.Manifest(ctx, string(d))
		switch {
		case store.IsBroken(err):
			return reading{err: err}, nil
		case err != nil:
			return reading{}, err
		case v.bytes.Add(m.Size) > maxBytes:
			return reading{}, ErrTooLarge
		}
		return reading{manifest: m}, nil
	})
}

// Lists reports whether the store ties the manifest d to subject. It reads no manifest.
func (v *View) Lists(ctx context.Context, subject, d digest.Digest) (bool, error) {
	if oci.Verifiable(subject) != nil {
		return false, nil
	}
	found, err := v.attachedTo(ctx, subject)
	return slices.ContainsFunc(found.links, func(link attachment.Link) bool { return link.Digest == d }), err
}

// attachedTo returns the links from a subject, unconfirmed. It reads no manifest, since registries meter those.
func (v *View) attachedTo(ctx context.Context, subject digest.Digest) (attached, error) {
	return v.attached.Settle(ctx, subject, func() (attached, error) {
		var direct []string
		if v.Tags == nil && v.subjects.Add(1) <= askDirectly {
			direct, _ = attachment.TagsToTry(subject)
		}
		var referrers []oci.Descriptor
		var early, late attached
		var listed []string
		err := parallel.All(ctx, func(ctx context.Context) (err error) {
			referrers, err = v.Store.Referrers(ctx, subject, v.ListType)
			return err
		}, func(ctx context.Context) (err error) {
			early, err = v.followTags(ctx, subject, direct)
			return err
		}, func(ctx context.Context) (err error) {
			named, isListed, err := v.tagsNamedFor(ctx, subject)
			if err != nil {
				return err
			}
			if isListed {
				listed = slices.Clone(named)
			}
			rest := slices.DeleteFunc(named, func(tag string) bool { return slices.Contains(direct, tag) })
			late, err = v.followTags(ctx, subject, rest)
			return err
		})
		found := attached{links: slices.Concat(early.links, late.links), otherTags: slices.Concat(early.otherTags, late.otherTags)}
		for _, tag := range slices.Concat(early.absentTags, late.absentTags) {
			if slices.Contains(listed, tag) {
				notice.Warnf(ctx, "the tag %s is listed and has no manifest, so that attachment is lost or has just been deleted", tag)
			}
		}
		for _, entry := range oci.Unique(referrers) {
			found.links = append(found.links, attachment.BySubjectLink(subject, entry))
		}
		if entries, ok := v.Store.(store.Entries); ok {
			found.links = append(found.links, entries.EntryLinks(subject)...)
		}
		return found, err
	})
}

// tagsNamedFor returns the tags that subject has or, if they cannot all be listed, those that it may have.
func (v *View) tagsNamedFor(ctx context.Context, subject digest.Digest) (tags []string, isListed bool, _ error) {
	if v.Tags != nil {
		index, err := v.Tags(ctx)
		return slices.Clone(index[subject]), true, err
	}
	index, err := v.listedTags.Settle(ctx, struct{}{}, func() (TagIndex, error) {
		tags, complete, err := v.Store.QuickTags(ctx)
		if !complete {
			return nil, err
		}
		return IndexTags(tags), err
	})
	if index == nil {
		v.hasGuessed.Store(true)
		return slices.Concat(attachment.TagsToTry(subject)), false, err
	}
	return slices.Clone(index[subject]), true, err
}

// HasGuessedTags reports whether the view has done without a whole list of tags, and so has tried only the usual names.
func (v *View) HasGuessedTags() bool { return v.hasGuessed.Load() }

// followTags resolves those of the tags that may lead to an attachment.
func (v *View) followTags(ctx context.Context, subject digest.Digest, tags []string) (found attached, _ error) {
	var candidates []string
	for _, tag := range tags {
		switch role, _ := attachment.RoleByName(tag); role {
		case attachment.RoleAttachment:
			candidates = append(candidates, tag)
		case attachment.RoleUser:
			found.otherTags = append(found.otherTags, tag)
		default: // the store itself reads the tags that list referrers
		}
	}
	descs, err := parallel.Map(ctx, candidates, func(ctx context.Context, tag string) (oci.Descriptor, error) {
		desc, err := v.Store.Resolve(ctx, tag)
		return desc, fault.NotFound.Ignore(err)
	})
	for i, desc := range descs {
		link, ok := attachment.ByTagLink(candidates[i], desc)
		switch {
		case desc.Digest == "":
			if err == nil {
				found.absentTags = append(found.absentTags, candidates[i])
			}
		case desc.Digest == subject:
		case ok:
			found.links = append(found.links, link)
		default:
			found.otherTags = append(found.otherTags, candidates[i])
		}
	}
	return found, err
}
