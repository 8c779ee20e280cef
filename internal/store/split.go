package store

import (
	"context"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/attachment"
	"github.com/affix-oci/affix/internal/oci"
)

// Split is a store that keeps attachments in another.
type Split interface {
	// Subjects returns the store of all else.
	Subjects() Store
	// Attachments returns the store to put attachments in, and to delete them from.
	Attachments() Store
	// HasMark reports whether the referrers repository says that subject is in this store.
	HasMark(ctx context.Context, subject digest.Digest) (bool, error)
	// PutMark makes it say so. Writing an attachment does that too, unless the subject is itself among the attachments.
	PutMark(ctx context.Context, subject digest.Digest) error
	// SubjectTags returns the tags of the referrers repository that may be named for a subject in this store.
	SubjectTags(ctx context.Context) ([]string, error)
	// Holder returns the one of the two that a blob is read from.
	Holder(d digest.Digest) BlobReader
}

// ForAttachments returns the store in which s keeps attachments, which is mostly s.
func ForAttachments(s Store) Store {
	if split, ok := s.(Split); ok {
		return split.Attachments()
	}
	return s
}

// ForSubjects returns s without its referrers repository.
func ForSubjects(s Store) Store {
	if split, ok := s.(Split); ok {
		return split.Subjects()
	}
	return s
}

// Marks holds the tags which say that a subject lives in another repository.
type Marks map[string][]Tag

// MarksIn picks them from tags.
func MarksIn(tags []Tag) Marks {
	marks := Marks{}
	for _, tag := range tags {
		if key, ok := attachment.ParseMarkTag(tag.Name); ok {
			marks[key] = append(marks[key], tag)
		}
	}
	return marks
}

// Of returns the marks of subject, one for each repository that it lives in.
func (m Marks) Of(subject digest.Digest) []Tag { return m[oci.ReferrersTag(subject)] }
