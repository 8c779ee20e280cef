// Package store defines what operations need from a registry repository or an image layout.
package store

import (
	"context"
	"io"
	"time"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/attachment"
	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/oci"
)

// Store holds manifests, blobs, tags and lists of referrers. It is safe for
// concurrent use. What is missing is reported as fault.NotFound. An operation
// asks for the parts that it uses.
type Store interface {
	Target
	Remover
	Inventoried
	BlobChecker
	Close() error
}

// Source is all that it takes to read a graph.
type Source interface {
	ManifestReader
	BlobReader
	TagLister
	ReferrerLister
}

// Target is all that it takes to add to a graph.
type Target interface {
	Source
	Writer
}

// Access is what a command is going to do with a store.
type Access int

// The kinds of access.
const (
	Read   Access = iota
	Write         // change a store that exists
	Create        // write, and make the store if need be
)

// ManifestReader reads manifests. A reference is a tag or a digest.
type ManifestReader interface {
	Resolve(ctx context.Context, reference string) (oci.Descriptor, error)
	// Manifest returns a manifest whose digest has been checked.
	Manifest(ctx context.Context, reference string) (*oci.Manifest, error)
}

// BlobReader reads blobs.
type BlobReader interface {
	StatBlob(ctx context.Context, d digest.Digest) (size int64, err error)
	// ReadBlob returns the bytes from one offset up to another, unverified. It
	// may fail with ErrNoRanges when asked to stop short of the end.
	ReadBlob(ctx context.Context, desc oci.Descriptor, from, to int64) (io.ReadCloser, error)
}

// TagLister lists tags.
type TagLister interface {
	// Tags returns the tags that sort after last, sorted.
	Tags(ctx context.Context, last string) ([]string, error)
	// QuickTags returns all tags if one cheap look shows them all. A store
	// that refuses to list its tags shows none. One that fails to is an error.
	QuickTags(ctx context.Context) (tags []string, complete bool, err error)
}

// TagReader lists tags and reads what they name.
type TagReader interface {
	TagLister
	ManifestReader
}

// ReferrerLister reads the lists of referrers, however the store keeps them.
type ReferrerLister interface {
	// Referrers returns what the store lists for subject, unconfirmed. The store
	// may narrow the list to a non-empty artifactType.
	Referrers(ctx context.Context, subject digest.Digest, artifactType string) ([]oci.Descriptor, error)
	// DerivesReferrers reports whether the lists read so far were made by the store
	// from the manifests themselves, and not written by clients.
	DerivesReferrers() bool
	// ListingState says how well a referrer was listed when Referrers last returned it. It sends no request.
	ListingState(referrer digest.Digest) ListingState
}

// ListingState is how well a store lists a referrer. Adding the referrer again makes it Listed.
type ListingState int

// The states.
const (
	Listed        ListingState = iota
	LacksOwnTag                // and own tags were asked for
	LacksEntry                 // so that only affix finds it
	LacksAPIEntry              // only a referrers tag from before the registry had the API lists it
	LacksListing               // in the convention that was asked for
)

// Writer adds to a store.
type Writer interface {
	// HasManifest reports whether putting the manifest can be left out.
	HasManifest(ctx context.Context, d digest.Digest) (bool, error)
	// PutManifest stores m, under tag if that is not empty. It updates no list of referrers.
	PutManifest(ctx context.Context, m *oci.Manifest, tag string) error
	// RefusesForms reports whether the store turns down forms that its readers
	// cannot use. One that takes anything is given the portable form.
	RefusesForms() bool
	// RivalWait returns how long after a write to a tag another job may still overwrite it, having read the tag before.
	// gap is the time from our own read to the end of our write. It is zero for a store that keeps such jobs out.
	RivalWait(gap time.Duration) time.Duration
	// PutBlob stores blob unless it is there, and reports its progress.
	PutBlob(ctx context.Context, blob Blob) (digest.Digest, error)
	// UpdateReferrers applies the changes and confirms them. If it fails with
	// FailedSubjects, the other subjects are done. Any other error is that of all.
	UpdateReferrers(ctx context.Context, changes Changes) error
	// Commit makes the changes so far durable. Only then are they sure to show in reads.
	// If it fails, a later Commit does not make up for it.
	Commit(ctx context.Context) error
}

// Remover takes things out of a store. It does not ask whether they are needed,
// and a registry may take more than it is asked to: package removal sees to both.
type Remover interface {
	// DeleteManifest removes m and its tags.
	// Both it and Untag report "not found" only if they have removed nothing.
	DeleteManifest(ctx context.Context, m *oci.Manifest, leave Leave) error
	// Untag removes a tag. Unless from is empty, it fails with ErrTagMoved if the tag points to something else.
	Untag(ctx context.Context, tag string, from digest.Digest) error
	DeleteBlob(ctx context.Context, d digest.Digest) error
}

// Leave says what a store may remove first, if it refuses to delete a manifest while something points to it.
type Leave struct {
	// Unlist is for the entry of a referrer.
	Unlist bool
	// Untag, if set, names the tags that may go. Any other fails the delete with ErrNewlyTagged.
	Untag func(tag string) bool
}

// Lockable is a store that can keep its other writers out.
type Lockable interface {
	// Alone waits until nobody else writes, and runs do before anybody does.
	// It tells do whether the store has changed since it was last read.
	Alone(ctx context.Context, do func(hasChanged bool) error) error
	// Frozen runs do while nobody else can commit. Reads in it show all that was committed before.
	Frozen(ctx context.Context, do func()) error
}

// BlobChecker looks at a blob more closely than a copy does.
type BlobChecker interface {
	// CheckBlob fails if the blob is missing or, where that is cheap to tell, corrupt.
	CheckBlob(ctx context.Context, desc oci.Descriptor) error
}

// Entries is a store with a list of entries, as a layout has, that can tell more than its lists of referrers.
type Entries interface {
	// EntryLinks returns what only an entry ties to subject.
	EntryLinks(subject digest.Digest) []attachment.Link
	// LostReferrers returns the entries that may be referrers and whose manifest is missing
	// or damaged. A link has no subject if only that manifest would tell it. Unless
	// thorough, it looks only if Referrers has come across such a manifest.
	LostReferrers(ctx context.Context, thorough bool) ([]attachment.Link, error)
}

// Change is what is to happen to the referrers of one subject.
type Change struct {
	Add []*oci.Manifest
	// Required fails the change if a manifest of Add turns out to be gone.
	// Otherwise that is taken for another job's delete, and respected.
	Required bool
	// Correct rewrites the entries of these manifests in a listing that exists.
	Correct []*oci.Manifest
	Remove  []digest.Digest
	// Tidy removes the listing if it lists no referrer.
	Tidy bool
	// Thorough fails the change unless other clients will see it too.
	Thorough bool
}

// Changes holds a Change for each subject.
type Changes map[digest.Digest]*Change

// Of returns the change for subject, making it if need be.
func (c Changes) Of(subject digest.Digest) *Change {
	if c[subject] == nil {
		c[subject] = &Change{}
	}
	return c[subject]
}

// Add lists m under its subject, if it has one.
func (c Changes) Add(m *oci.Manifest) {
	if m.Subject != nil {
		change := c.Of(m.Subject.Digest)
		change.Add = append(change.Add, m)
	}
}

// Remove takes the entry d out of the list of subject.
func (c Changes) Remove(subject, d digest.Digest) {
	change := c.Of(subject)
	change.Remove = append(change.Remove, d)
}

// Errors that callers act on, or explain.
var (
	ErrFormRefused = fault.Unsupported.Errorf("the registry refuses this form of manifest")
	ErrTagTaken    = fault.Unsupported.Errorf("the referrers tag holds something other than an index of referrers")
	ErrNoRanges    = fault.Unsupported.Errorf("the registry does not serve ranges")
)
