package store

import (
	"context"
	"slices"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/parallel"
)

// Role is what a tag is for.
type Role int

// The roles. Any tag whose content does not bear out another role is a user's.
const (
	UserTag    Role = iota
	ListingTag      // a referrers tag on a listing
	CosignTag
	OwnTag  // the tag that a referrer has to itself
	MarkTag // it says that a subject lives in another repository
)

// Tag is a tag, what it names and what it is for.
type Tag struct {
	Name string
	oci.Descriptor
	Role Role
	// Subject is what a tag other than a user's belongs to, if that is known.
	Subject digest.Digest
	// Entries are those of a listing.
	Entries []oci.Descriptor
	// Broken says why what the tag names is not known in full. It is then a user's.
	Broken error
}

// Classify tells the role of a tag that names desc. It reads only what may be a listing.
func Classify(ctx context.Context, s ManifestReader, name string, desc oci.Descriptor) (Tag, error) {
	tag := Tag{Name: name, Descriptor: desc}
	if subject, ok := oci.ParseCosignTag(name); ok && oci.IsCosignContent(subject, desc) {
		tag.Role, tag.Subject = CosignTag, subject
	}
	if subject, ok := oci.OwnTagSubject(name, desc.Digest); ok {
		tag.Role, tag.Subject = OwnTag, subject
	}
	if _, ok := oci.ParseMarkTag(name); ok && !oci.IsIndexType(desc.MediaType) {
		tag.Role, tag.Subject = MarkTag, oci.SubjectInTag(name)
	}
	if _, ok := oci.ParseReferrersTag(name); !ok || !MayBeListing(name, desc) {
		return tag, nil
	}
	// By name, since a listing that is superseded meanwhile is soon deleted.
	index, err := s.Manifest(ctx, name)
	if err != nil {
		return tag, err
	}
	listing, err := AsListing(ctx, s, name, index)
	if tag.Descriptor = index.Descriptor; listing != nil {
		tag.Role, tag.Subject, tag.Entries = ListingTag, listing.Subject, listing.Entries
	}
	return tag, err
}

// ReadTag resolves a tag and tells its role.
func ReadTag(ctx context.Context, s ManifestReader, name string) (Tag, error) {
	desc, err := s.Resolve(ctx, name)
	if err != nil {
		return Tag{Name: name}, err
	}
	return Classify(ctx, s, name, desc)
}

// ReadTags is ReadTag for every tag of s. One that cannot be read comes back as Broken.
func ReadTags(ctx context.Context, s TagReader) ([]Tag, error) {
	names, err := s.Tags(ctx, "")
	if err != nil {
		return nil, err
	}
	tags, err := parallel.Map(ctx, names, func(ctx context.Context, name string) (Tag, error) {
		tag, err := ReadTag(ctx, s, name)
		if fault.NotFound.Matches(err) || IsUnreadable(err) {
			tag.Broken, err = err, nil
		}
		return tag, err
	})
	absent := func(tag Tag) bool { return fault.NotFound.Matches(tag.Broken) }
	if err != nil || !slices.ContainsFunc(tags, absent) {
		return tags, err
	}
	// Only a second list tells a tag that has lost its manifest from one that was just removed.
	names, err = s.Tags(ctx, "")
	return slices.DeleteFunc(tags, func(tag Tag) bool {
		_, listed := slices.BinarySearch(names, tag.Name)
		return absent(tag) && (!listed || tag.Digest == "" && oci.IsDigestTag(tag.Name))
	}), err
}
