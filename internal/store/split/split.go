// Package split joins a store of subjects and a store of what is attached to them into one.
package split

import (
	"context"
	"errors"
	"io"
	"slices"
	"sync"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/attachment"
	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/parallel"
	"github.com/affix-oci/affix/internal/store"
)

// Store reads referrers and attachment tags from one store, and all else from
// another. Its own writes go to the subjects; attachments go through Attachments.
type Store struct {
	store.Store
	referrers *referrersRepo

	mu sync.Mutex
	// isAttachment says, for each digest that something has led to, whether that was an attachment.
	isAttachment map[digest.Digest]bool
}

var _ store.Split = (*Store)(nil)

// New returns the two as one store. The marks record their two names.
func New(subjects, attachments store.Store, subjectsRepo, referrersRepoName string) *Store {
	s := &Store{Store: subjects, isAttachment: map[digest.Digest]bool{}}
	s.referrers = &referrersRepo{Store: attachments, whole: s, subjectsRepo: subjectsRepo, name: referrersRepoName}
	return s
}

// Subjects implements store.Split.
func (s *Store) Subjects() store.Store { return s.Store }

// Unwrap returns the store that deletes go to.
func (s *Store) Unwrap() store.Store { return s.Store }

// Attachments implements store.Split.
func (s *Store) Attachments() store.Store { return s.referrers }

// HasMark implements store.Split.
func (s *Store) HasMark(ctx context.Context, subject digest.Digest) (bool, error) {
	return s.referrers.hasMark(ctx, subject)
}

// PutMark implements store.Split.
func (s *Store) PutMark(ctx context.Context, subject digest.Digest) error {
	return s.referrers.mark(ctx, subject, true)
}

// SubjectTags implements store.Split. The referrers tags are left out, since the marks tell which of them concern this store.
func (s *Store) SubjectTags(ctx context.Context) ([]string, error) {
	tags, err := s.referrers.Tags(ctx, "")
	return slices.DeleteFunc(tags, func(tag string) bool {
		role, subject := attachment.RoleByName(tag)
		return role != attachment.RoleAttachment && (subject == "" || tag != attachment.MarkTag(subject, s.referrers.subjectsRepo))
	}), fault.NotFound.Ignore(err)
}

// IsAttachment reports whether d has been found among the attachments, or put there.
func (s *Store) IsAttachment(d digest.Digest) bool {
	attached, _ := s.sideOf(d)
	return attached
}

// Holder implements store.Split.
func (s *Store) Holder(d digest.Digest) store.BlobReader { return s.side(s.IsAttachment(d)) }

func (s *Store) side(attached bool) store.Store {
	if attached {
		return s.referrers.Store
	}
	return s.Store
}

func (s *Store) sideOf(d digest.Digest) (attached, known bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	attached, known = s.isAttachment[d]
	return attached, known
}

// learn keeps the first side that each was seen on. Equal digests are equal content.
func (s *Store) learn(attached bool, descs ...oci.Descriptor) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, desc := range descs {
		if _, known := s.isAttachment[desc.Digest]; !known {
			s.isAttachment[desc.Digest] = attached
		}
	}
}

// read asks the side that reference belongs to. A digest that nothing has led to
// may be either: a user can name a referrer, to sign it in turn.
func read[T any](s *Store, reference string, ask func(store.Store) (T, error)) (found T, attached bool, err error) {
	d, byDigest := oci.AsDigest(reference)
	attached, known := s.sideOf(d)
	if !byDigest {
		attached, known = isAttachmentTag(reference), true
	}
	found, err = ask(s.side(attached))
	if known || !fault.NotFound.Matches(err) {
		return found, attached, err
	}
	if other, otherErr := ask(s.side(true)); !fault.NotFound.Matches(otherErr) {
		return other, true, otherErr
	}
	return found, false, err
}

func isAttachmentTag(tag string) bool {
	role, _ := attachment.RoleByName(tag)
	return role == attachment.RoleAttachment
}

// Resolve implements store.Store.
func (s *Store) Resolve(ctx context.Context, reference string) (oci.Descriptor, error) {
	desc, attached, err := read(s, reference, func(side store.Store) (oci.Descriptor, error) { return side.Resolve(ctx, reference) })
	if err == nil {
		s.learn(attached, desc)
	}
	return desc, err
}

// Manifest implements store.Store.
func (s *Store) Manifest(ctx context.Context, reference string) (*oci.Manifest, error) {
	m, attached, err := read(s, reference, func(side store.Store) (*oci.Manifest, error) { return side.Manifest(ctx, reference) })
	if err == nil {
		s.learn(attached, slices.Concat([]oci.Descriptor{m.Descriptor}, m.Children, m.Blobs())...)
	}
	return m, err
}

// StatBlob implements store.Store.
func (s *Store) StatBlob(ctx context.Context, d digest.Digest) (int64, error) {
	size, _, err := read(s, string(d), func(side store.Store) (int64, error) { return side.StatBlob(ctx, d) })
	return size, err
}

// ReadBlob implements store.Store.
func (s *Store) ReadBlob(ctx context.Context, desc oci.Descriptor, from, to int64) (io.ReadCloser, error) {
	r, _, err := read(s, string(desc.Digest), func(side store.Store) (io.ReadCloser, error) { return side.ReadBlob(ctx, desc, from, to) })
	return r, err
}

// Referrers implements store.Store.
func (s *Store) Referrers(ctx context.Context, subject digest.Digest, artifactType string) ([]oci.Descriptor, error) {
	entries, err := s.referrers.Referrers(ctx, subject, artifactType)
	s.learn(true, entries...)
	return entries, err
}

// DerivesReferrers implements store.Store.
func (s *Store) DerivesReferrers() bool { return s.referrers.DerivesReferrers() }

// ListingState implements store.Store.
func (s *Store) ListingState(referrer digest.Digest) store.ListingState {
	return s.referrers.ListingState(referrer)
}

// Tags implements store.Store.
func (s *Store) Tags(ctx context.Context, last string) ([]string, error) {
	ofSubjects, err := s.Store.Tags(ctx, last)
	if err != nil {
		return nil, err
	}
	ofAttachments, err := s.referrers.Tags(ctx, last)
	return joinTags(ofSubjects, ofAttachments), fault.NotFound.Ignore(err)
}

// QuickTags implements store.Store.
func (s *Store) QuickTags(ctx context.Context) ([]string, bool, error) {
	var ofSubjects, ofAttachments []string
	var allSubjects, allAttachments bool
	err := parallel.All(ctx, func(ctx context.Context) (err error) {
		ofSubjects, allSubjects, err = s.Store.QuickTags(ctx)
		return err
	}, func(ctx context.Context) (err error) {
		ofAttachments, allAttachments, err = s.referrers.QuickTags(ctx)
		return err
	})
	return joinTags(ofSubjects, ofAttachments), allSubjects && allAttachments, err
}

// joinTags takes the attachment tags from the attachments, and all others from the subjects.
func joinTags(ofSubjects, ofAttachments []string) []string {
	tags := slices.Concat(
		slices.DeleteFunc(slices.Clone(ofSubjects), isAttachmentTag),
		slices.DeleteFunc(slices.Clone(ofAttachments), func(tag string) bool { return !isAttachmentTag(tag) }))
	slices.Sort(tags)
	return tags
}

// Close implements store.Store.
func (s *Store) Close() error { return errors.Join(s.Store.Close(), s.referrers.Close()) }
