package referrers

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/opencontainers/go-digest"
	"github.com/sirupsen/logrus"

	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/parallel"
	"github.com/affix-oci/affix/internal/removal/held"
)

const (
	// ShortestWait covers scheduling noise where round trips take no time.
	ShortestWait = 100 * time.Millisecond
	// maxSpread bounds the random delay after a conflict, in waits.
	maxSpread = 4
	// maxLostWrites ends a run whose writes succeed and never show.
	maxLostWrites  = 4
	giveUpAfter    = 3 * time.Minute
	cleanUpTimeout = 5 * time.Second
)

// ErrUnconfirmed reports that a change could not be seen to hold.
var ErrUnconfirmed = errors.New("could not confirm the list of referrers")

// Vanished is the error for a required manifest that is no longer there.
func Vanished(manifest digest.Digest) error {
	return fmt.Errorf("the registry accepted %s and no longer has it", manifest)
}

// RefusedError is a write that the registry turned down for what it held or replaced.
type RefusedError struct{ Err error }

func (e *RefusedError) Error() string { return e.Err.Error() }
func (e *RefusedError) Unwrap() error { return e.Err }

// Index is the tag at one moment. Its digest is empty if the tag is absent.
type Index struct {
	Digest  digest.Digest
	Entries []oci.Descriptor
	ETag    string
	// Unconditional makes a write over this index carry no precondition.
	Unconditional bool
	// Unique says that a writer of ours made it, and that none can make it again.
	Unique bool
}

// Tag is one referrers tag. Its requests make a single attempt.
type Tag interface {
	// Reserve lets the calls made with its context run without queueing.
	Reserve(ctx context.Context) (reserved context.Context, release func(), err error)
	Read(ctx context.Context) (Index, error)
	Write(ctx context.Context, entries []oci.Descriptor, over Index) (digest.Digest, error)
	// Delete removes an index, and with it the tag if that points to it.
	Delete(ctx context.Context, index digest.Digest) error
	// Remove is Delete for the index that the tag points to, and is a write.
	Remove(ctx context.Context, index digest.Digest) error
	// Disposable finds out, once for all tags, which superseded indexes nothing holds.
	Disposable(ctx context.Context) held.Disposable
	// IsReferrer reports whether the manifest exists and has this tag's subject.
	IsReferrer(ctx context.Context, manifest digest.Digest) (bool, error)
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
}

// Writer keeps referrers tags right while other writers change them too. Its
// tags share what it learns of the registry's speed.
//
// Registries offer no compare-and-swap, so any write can undo another. Each
// writer therefore remembers every entry it has seen, writes back what goes
// missing, and finishes only once the tag has been complete and unchanged for
// longer than a write that is still on its way could take to land.
type Writer struct {
	minWait time.Duration
	jitter  func(time.Duration) time.Duration

	mu      sync.Mutex
	slowest time.Duration
}

// NewWriter returns a writer that waits at least minWait before it trusts a tag.
func NewWriter(minWait time.Duration) *Writer {
	return &Writer{minWait: max(minWait, ShortestWait), jitter: rand.N[time.Duration]}
}

// wait is how long a rival's read and write are assumed to take at most.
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
		tag.Disposable(ctx) // now, and not between a read and its write
	}
	if err := r.settle(ctx); err != nil {
		return err
	}
	if r.cleanUp(ctx) {
		// Another client may have put that digest back, and the tag gone with it.
		if index, err := tag.Read(ctx); err != nil || !r.view.satisfiedBy(index) {
			r.calm = Calm{}
			return r.settle(ctx)
		}
	}
	return nil
}

// run is the state of one Apply.
type run struct {
	*Writer
	tag  Tag
	view *view

	current    digest.Digest // what the tag pointed to when last read or written
	calm       Calm
	writeAfter time.Time
	conflicts  int
	failures   int
	lostWrites int
	refusals   int
	replaced   *Index                 // what the last write went over, until the next read
	superseded map[digest.Digest]bool // index digests to delete, and whether each is unique
	written    map[digest.Digest]bool // by this run, too lately for anything to hold them
}

func (w *Writer) newRun(tag Tag, edit Edit) *run {
	return &run{Writer: w, tag: tag, view: newView(edit), superseded: map[digest.Digest]bool{}, written: map[digest.Digest]bool{}}
}

func (r *run) settle(ctx context.Context) error {
	deadline := time.Now().Add(giveUpAfter + BusyWaits*r.minWait)
	for time.Now().Before(deadline) {
		settled, err := r.step(ctx)
		if err == nil && settled {
			// An entry that we put back may have been deleted as we did so.
			var dropped bool
			if dropped, err = r.view.verify(ctx, r.tag, r.view.restoredEntries()); err == nil && !dropped {
				return nil
			}
		}
		if len(r.superseded) > len(r.written) {
			go r.tag.Disposable(ctx) // so that the answer comes while we wait
		}
		pause := r.pause()
		if err == nil {
			r.failures = 0
		} else if pause, err = r.recover(ctx, err); err != nil {
			return err
		}
		if err := parallel.Sleep(ctx, pause); err != nil {
			return err
		}
	}
	return fmt.Errorf("%w: other writers kept changing it for %s", ErrUnconfirmed, giveUpAfter)
}

// step reads the tag and, if it is incomplete and it is our turn, writes it.
func (r *run) step(ctx context.Context) (settled bool, err error) {
	missing, settled, err := r.readAndWrite(ctx)
	if err != nil || len(missing) == 0 {
		return settled, err
	}
	// What vanished was overwritten or deleted, and only the manifests can tell which.
	_, err = r.view.verify(ctx, r.tag, missing)
	return false, err
}

func (r *run) readAndWrite(ctx context.Context) (unverified []digest.Digest, settled bool, err error) {
	ctx, release, err := r.tag.Reserve(ctx)
	if err != nil {
		return nil, false, err
	}
	defer release()
	start := time.Now()
	index, err := r.tag.Read(ctx)
	if err != nil {
		return nil, false, err
	}
	r.observe(2 * time.Since(start))
	if err := r.note(index); err != nil {
		return nil, false, err
	}
	if index.Digest == "" && r.view.isIdle() {
		return nil, true, nil // only asked to tidy, and there is no tag
	}
	if r.calm.IsComplete() {
		return nil, r.calm.Settled(start, r.wait()), nil
	}
	if time.Now().Before(r.writeAfter) {
		return nil, false, nil
	}
	if unverified = r.view.unverified(index); len(unverified) > 0 {
		return unverified, false, nil
	}
	err = r.write(ctx, index)
	if err == nil {
		r.observe(time.Since(start))
	}
	return nil, false, err
}

// note takes in what a read showed.
func (r *run) note(index Index) error {
	if r.replaced != nil && r.replaced.Digest == index.Digest {
		if r.lostWrites++; r.lostWrites >= maxLostWrites {
			return fmt.Errorf("%w: the registry accepts writes to the referrers tag and does not serve them", ErrUnconfirmed)
		}
	}
	r.replaced = nil
	r.view.learn(index)
	changed := index.Digest != r.current
	r.current = index.Digest
	if r.view.satisfiedBy(index) {
		r.calm.SawComplete(changed)
		return nil
	}
	if r.calm.IsComplete() {
		r.backOff()
	}
	r.calm = Calm{}
	return nil
}

// backOff spreads rivals out. Meanwhile we keep reading, so that our next write
// carries what they wrote.
func (r *run) backOff() {
	r.conflicts++
	r.writeAfter = time.Now().Add(r.jitter(time.Duration(min(r.conflicts, maxSpread)) * r.wait()))
}

func (r *run) write(ctx context.Context, over Index) (err error) {
	entries := r.view.merge(over)
	// The last try goes without a precondition, in case that is what is refused.
	over.Unconditional = over.Unconditional || r.refusals > 1
	var written digest.Digest
	// The tag is first moved off an index that is held, or that another client may write again.
	removable := len(entries) == 0 && over.Unique && r.isDisposable(ctx, over.Digest)
	if !removable || r.tag.Remove(ctx, over.Digest) != nil {
		if written, err = r.tag.Write(ctx, entries, over); err != nil {
			r.replaced = &over
			return err
		}
		r.superseded[written], r.written[written] = true, true
	}
	if over.Digest != "" && written != "" {
		r.superseded[over.Digest] = over.Unique

	}
	r.view.wrote(over)
	r.view.tidy = len(entries) == 0 && !removable
	r.current, r.replaced, r.refusals = written, &over, 0
	if !r.view.tidy {
		r.calm.SawComplete(true)
	}
	return nil
}

func (r *run) isDisposable(ctx context.Context, index digest.Digest) bool {
	return r.written[index] || r.tag.Disposable(ctx)(index)
}

// pause is the time until the next read.
func (r *run) pause() time.Duration {
	wait := r.wait()
	if !r.calm.IsComplete() {
		return min(wait/4, time.Until(r.writeAfter))
	}
	left := time.Until(r.calm.RestsAt(wait))
	if r.conflicts > 0 {
		return min(left, wait/2)
	}
	return left
}

// recover decides whether to go on after err, and how soon.
func (r *run) recover(ctx context.Context, err error) (time.Duration, error) {
	over := r.replaced
	r.replaced = nil
	if _, refused := errors.AsType[*RefusedError](err); !refused {
		retries, after := r.tag.Retryable(err)
		if r.failures++; r.failures > retries {
			return 0, err
		}
		return after + r.jitter(ShortestWait<<min(r.failures, 5)), nil
	}
	// Either a listed manifest is gone, or a precondition failed, or it is final.
	dropped, checkErr := r.view.verify(ctx, r.tag, digestsOf(r.view.merge(*over)))
	if checkErr != nil || dropped {
		return 0, checkErr
	}
	if index, readErr := r.tag.Read(ctx); readErr == nil && index.Digest != over.Digest {
		r.backOff()
		return 0, nil
	}
	if r.refusals++; r.refusals > 2 {
		return 0, err
	}
	return r.jitter(r.wait()), nil
}

// cleanUp deletes the indexes that this run wrote or replaced and the tag has
// left, since some registries refuse to delete a manifest that any index lists.
// It reports whether one of them was not unique. Failures only leave garbage.
func (r *run) cleanUp(ctx context.Context) (risky bool) {
	var old []digest.Digest
	for d, unique := range r.superseded {
		if d != r.current {
			old = append(old, d)
			risky = risky || !unique
		}
	}
	ctx, cancel := context.WithTimeout(ctx, cleanUpTimeout)
	defer cancel()
	err := parallel.Each(ctx, old, func(ctx context.Context, d digest.Digest) error {
		if !r.isDisposable(ctx, d) {
			return nil
		}
		return r.tag.Delete(ctx, d)
	})
	if err != nil {
		logrus.Debugf("a superseded referrers index stays: %v", err)
	}
	return risky
}
