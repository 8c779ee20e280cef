package store

import (
	"context"
	"slices"
	"time"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/attachment"
	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/parallel"
)

// Tag is a tag, what it names and what it is for.
type Tag struct {
	Name string
	oci.Descriptor
	Role attachment.Role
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
	role, subject := attachment.RoleOf(name, desc)
	if role != attachment.RoleListing {
		tag.Role, tag.Subject = role, subject
		return tag, nil
	}
	// By name, since a listing that is superseded meanwhile is soon deleted.
	index, err := s.Manifest(ctx, name)
	if err != nil {
		return tag, err
	}
	listing, err := AsListing(ctx, s, name, index)
	tag.Descriptor = index.Descriptor
	if listing != nil {
		tag.Role, tag.Subject, tag.Entries = attachment.RoleListing, listing.Subject, listing.Entries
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
	return ReadTheseTags(ctx, s, names)
}

// ReadTheseTags is ReadTags for some names. It leaves out those that have been removed.
func ReadTheseTags(ctx context.Context, s TagReader, names []string) ([]Tag, error) {
	tags, err := parallel.Map(ctx, names, func(ctx context.Context, name string) (Tag, error) {
		tag, err := ReadTag(ctx, s, name)
		if IsBroken(err) {
			tag.Broken, err = err, nil
		}
		return tag, err
	})
	absent := func(tag Tag) bool { return fault.NotFound.Matches(tag.Broken) }
	if err != nil || !slices.ContainsFunc(tags, absent) {
		return tags, err
	}
	// Only a later list tells a tag that has lost its manifest from one that was just removed. distribution removes the manifest first.
	for _, pause := range []time.Duration{0, 200 * time.Millisecond, 800 * time.Millisecond} {
		if pause > 0 && !slices.ContainsFunc(tags, func(tag Tag) bool { return absent(tag) && tag.Digest == "" }) {
			break
		}
		if err := parallel.Sleep(ctx, pause); err != nil {
			return nil, err
		}
		if names, err = s.Tags(ctx, ""); err != nil {
			return nil, err
		}
		tags = slices.DeleteFunc(tags, func(tag Tag) bool {
			_, listed := slices.BinarySearch(names, tag.Name)
			return absent(tag) && (!listed || tag.Digest == "" && attachment.IsDigestTag(tag.Name))
		})
	}
	return tags, nil
}
