package referrers

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/store"
)

const (
	// ShortestWait covers scheduling noise where round trips take no time.
	ShortestWait = 100 * time.Millisecond
	// maxSpread bounds the random delay after a conflict, in waits.
	maxSpread = 4
	// maxLostWrites ends a run whose writes succeed but never show up in a read.
	maxLostWrites  = 4
	giveUpAfter    = 3 * time.Minute
	cleanUpTimeout = 5 * time.Second
	// minReads keeps a process that was only suspended from giving up as soon as it resumes.
	minReads = 32
)

// ErrUnconfirmed reports that a change was written, but reading back did not confirm it.
var ErrUnconfirmed = errors.New("could not confirm the list of referrers")

// ErrUnreadable reports a manifest that is there and cannot be read.
var ErrUnreadable = errors.New("the manifest cannot be read")

// Vanished is the error for a required manifest that is no longer there.
func Vanished(manifest digest.Digest) error {
	return fmt.Errorf("the registry accepted %s and no longer has it", manifest)
}

// RefusedError is a write that the registry refused because of its entries or
// its precondition, or a read that it does not allow.
type RefusedError struct{ Err error }

func (e *RefusedError) Error() string { return e.Err.Error() }
func (e *RefusedError) Unwrap() error { return e.Err }

func isRefused(err error) bool {
	_, refused := errors.AsType[*RefusedError](err)
	return refused
}

// Index is the tag at one moment. Its digest is empty if the tag is absent.
type Index struct {
	Digest  digest.Digest
	Entries []oci.Descriptor
	ETag    string
	// IsSubject says that the tag gave the subject itself, and no list.
	IsSubject bool
	// Unconditional makes a write over this index carry no precondition.
	Unconditional bool
	// Unique says that affix wrote it, with a random annotation, so no writer can produce its digest again.
	Unique bool
	// OwnTags says that own tags are in use. A write over this index says so too.
	OwnTags bool
}

// Disposable reports whether a listing that has lost its referrers tag can be deleted.
type Disposable = func(listing digest.Digest) bool

// Tag is one referrers tag. Its requests make a single attempt.
type Tag interface {
	// Reserve lets the calls made with its context run without queueing.
	Reserve(ctx context.Context) (reserved context.Context, release func(), err error)
	Read(ctx context.Context) (Index, error)
	Write(ctx context.Context, entries []oci.Descriptor, over Index) (digest.Digest, error)
	// Delete removes an index, and with it the tag if that points to it.
	Delete(ctx context.Context, index digest.Digest) error
	// Remove is Delete for the index that the tag points to. It counts as a write to the tag.
	Remove(ctx context.Context, index digest.Digest) error
	// Disposable finds out, once for all tags, which superseded indexes can be deleted.
	Disposable(ctx context.Context) Disposable
	// Referrer returns nil unless the manifest exists and has this tag's subject.
	// One that cannot be read is ErrUnreadable.
	Referrer(ctx context.Context, manifest digest.Digest) (*oci.Manifest, error)
	// Exists asks about a manifest without reading it.
	Exists(ctx context.Context, manifest digest.Digest) (bool, error)
	// Own returns the own tags of the subject.
	Own() OwnTags
	// Retryable says how often in a row err may be tried again, and how soon.
	Retryable(err error) (retries int, after time.Duration)
}

// Edit is a change to one tag.
type Edit struct {
	Add    []oci.Descriptor
	Remove []digest.Digest
	// Required fails the edit if a manifest of Add turns out to be gone.
	Required bool
	// Tidy removes a tag that is already empty.
	Tidy bool
	// OwnTags uses own tags whether or not the subject has any yet.
	OwnTags bool
	// Tagged are the referrers of Add that have been put under their own tags.
	// The Untagged get theirs if own tags are in use.
	Tagged   []digest.Digest
	Untagged []*oci.Manifest
	// Thorough fails the edit unless the index lists every referrer that has an own tag.
	Thorough bool
}

// Writer keeps referrers tags right while other writers change them too. Its
// tags share what it learns of the registry's speed.
//
// Registries offer no compare-and-swap, so any write can undo another. Each
// writer therefore remembers every entry it has seen, writes back what goes
// missing, and finishes only once the tag has been complete and unchanged for
// longer than a write that is still on its way could take to land. Where
// own tags are in use there is no need to wait: see ownTagRun.
type Writer struct {
	minWait time.Duration
	jitter  func(time.Duration) time.Duration
	// usualPut is how long it takes to put a manifest, if that is known.
	usualPut time.Duration
	reads    fastestTime
	// stalled is called after a write that was so slow that it may have overwritten others.
	stalled func(gap time.Duration)

	mu      sync.Mutex
	slowest time.Duration
}

// NewWriter returns a writer that waits at least minWait before it trusts a tag.
func NewWriter(minWait time.Duration) *Writer {
	return &Writer{minWait: max(minWait, ShortestWait), jitter: rand.N[time.Duration], stalled: func(time.Duration) {}}
}

// wait is the longest that another writer is assumed to take from its read to the end of its write.
func (w *Writer) wait() time.Duration {
	w.mu.Lock()
	defer w.mu.Unlock()
	return max(w.minWait, 2*w.slowest)
}

func (w *Writer) observe(readPlusWrite time.Duration) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.slowest = max(w.slowest, readPlusWrite)
}

// Apply makes the edit and returns once it is confirmed.
func (w *Writer) Apply(ctx context.Context, tag Tag, edit Edit) error {
	r := w.newRun(tag, edit)
	if edit.Tidy {
		// Look this up now. Between a read and its write it would widen the gap, and wait while it holds a slot.
		r.disposable = tag.Disposable(ctx)
	}
	err := r.confirm(ctx)
	if !r.ownTags && w.isStall(r.longestGap) {
		w.stalled(r.longestGap)
	}
	if errors.Is(err, store.ErrImmutableListing) && !edit.Thorough && newView(edit).satisfiedBy(r.last) {
		return nil // only the entries of other writers are missing, and they were warned
	}
	if err != nil {
		return err
	}
	if r.cleanUp(ctx) {
		// Another client may have pointed the tag at an index that we have just deleted, so check once more.
		if index, err := tag.Read(ctx); err != nil || !r.view.satisfiedBy(index) {
			r.stability = stability{}
			return r.confirm(ctx)
		}
	}
	return nil
}
