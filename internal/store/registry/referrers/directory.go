package referrers

import (
	"context"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/attachment"
	"github.com/affix-oci/affix/internal/oci"
)

// Up to fewSubjects subjects, a page for each costs less than all pages of a large repository.
const fewSubjects = 16

// longList is the number of tags from which a page for each subject is cheaper than reading all of them again.
const longList = 2000

// TagPages is the list of tags of a repository. A read that the registry does not allow fails with a RefusedError.
type TagPages interface {
	// First asks for the first page, and says whether more may follow.
	First(ctx context.Context) (tags []string, more bool, err error)
	// After asks for the page that follows last, which a registry may ignore.
	After(ctx context.Context, last string) (tags []string, more bool, err error)
	// All reads every page.
	All(ctx context.Context) ([]string, error)
	// Refused is told when the work goes on without the list.
	Refused(ctx context.Context, refusal error)
}

// Directory finds own tags in the list of tags, with as few requests as the registry allows.
type Directory struct {
	pages TagPages
	// clock orders requests and changes; changed is its reading at this command's last change.
	clock, changed atomic.Int64
	first, all     snapshot
	// lookups counts the calls of Has that the first page could not answer.
	lookups atomic.Int64
	// large is set once the tags have not fitted on one page. needsAll is set if the registry ignores
	// last, or sorts otherwise.
	large, needsAll atomic.Bool

	mu   sync.Mutex
	near map[digest.Digest]*snapshot
}

// NewDirectory returns a directory that has read nothing yet.
func NewDirectory(pages TagPages) *Directory {
	return &Directory{pages: pages, near: map[digest.Digest]*snapshot{}}
}

// Outdate makes later reads start afresh.
func (d *Directory) Outdate() { d.changed.Store(d.clock.Add(1)) }

// Quick returns the first page, sorted, and whether it holds all tags. A refusal is no error.
func (d *Directory) Quick(ctx context.Context) (tags []string, complete bool, err error) {
	page := d.firstPage(ctx, d.changed.Load())
	return page.tags, page.whole, d.unlessRefused(ctx, page.err)
}

func (d *Directory) unlessRefused(ctx context.Context, err error) error {
	if isRefused(err) {
		d.pages.Refused(ctx, err)
		return nil
	}
	return err
}

// Cheaply is Known without more requests: it looks only at the first page, and not at all in a large repository.
func (d *Directory) Cheaply(ctx context.Context, subject digest.Digest) ([]string, error) {
	if d.large.Load() {
		return nil, nil
	}
	tags, _, err := d.Quick(ctx)
	return ownTagsIn(tags, subject), err
}

// Known returns the own tags of subject at some time after this command's last change.
func (d *Directory) Known(ctx context.Context, subject digest.Digest) ([]string, error) {
	return d.since(ctx, subject, d.changed.Load())
}

// Fresh returns the own tags of subject from a request that is sent after this call.
func (d *Directory) Fresh(ctx context.Context, subject digest.Digest) ([]string, error) {
	return d.since(ctx, subject, d.clock.Add(1))
}

// Has reports whether a tag exists, if the first page tells. With mayReadAll it reads
// every page too, once it has been asked so often that this is the cheaper way. After a
// failure the answer is not known.
func (d *Directory) Has(ctx context.Context, tag string, mayReadAll bool) (exists, known bool) {
	var got page
	if !d.large.Load() {
		got = d.firstPage(ctx, d.changed.Load())
	}
	if !got.whole && mayReadAll && d.large.Load() && d.lookups.Add(1) > fewSubjects {
		got = d.readAll(ctx, d.changed.Load())
	}
	_, exists = slices.BinarySearch(got.tags, tag)
	return exists, got.whole
}

func (d *Directory) readAll(ctx context.Context, moment int64) page {
	return d.all.since(ctx, moment, &d.clock, func() page { return newPage(d.pages.All(ctx)) })
}

func (d *Directory) since(ctx context.Context, subject digest.Digest, moment int64) ([]string, error) {
	var got page
	if !d.large.Load() {
		got = d.firstPage(ctx, moment)
	}
	if got.callsForMore() {
		if near := d.snapshotNear(subject, moment); near != nil {
			got = near.since(ctx, moment, &d.clock, func() page { return d.readNear(ctx, subject) })
		}
	}
	if got.callsForMore() {
		got = d.readAll(ctx, moment)
	}
	return ownTagsIn(got.tags, subject), got.err
}

func (d *Directory) firstPage(ctx context.Context, moment int64) page {
	return d.first.since(ctx, moment, &d.clock, func() page {
		tags, more, err := d.pages.First(ctx)
		if more {
			// If the registry sorts differently, a subject's own tags need not be next to each other.
			d.needsAll.CompareAndSwap(false, !slices.IsSorted(tags))
			d.large.Store(true)
		}
		got := newPage(tags, err)
		got.whole = got.whole && !more
		return got
	})
}

func (d *Directory) snapshotNear(subject digest.Digest, moment int64) *snapshot {
	// A command that writes needs fresh lists again and again, and must not read a long one whole each time.
	tooLong := d.all.isLongAndOlderThan(moment)
	d.mu.Lock()
	defer d.mu.Unlock()
	if !d.large.Load() || d.needsAll.Load() {
		return nil
	}
	if d.near[subject] == nil && (len(d.near) < fewSubjects || tooLong) {
		d.near[subject] = &snapshot{}
	}
	return d.near[subject]
}

// readNear reads from the referrers tag of subject to the end of its own tags.
func (d *Directory) readNear(ctx context.Context, subject digest.Digest) page {
	var found []string
	for last, end := oci.ReferrersTag(subject), oci.ReferrersTag(subject)+"/"; ; {
		tags, more, err := d.pages.After(ctx, last)
		if err != nil && !isRefused(err) {
			return page{err: err}
		}
		if err != nil || !slices.IsSorted(tags) || len(tags) > 0 && tags[0] <= last || len(tags) == 0 && more {
			d.needsAll.Store(true)
			return page{}
		}
		found = append(found, tags...)
		if !more || tags[len(tags)-1] > end {
			return newPage(ownTagsIn(found, subject), nil)
		}
		last = tags[len(tags)-1]
	}
}

// ownTagsIn picks from tags, which are sorted.
func ownTagsIn(tags []string, subject digest.Digest) (own []string) {
	prefix := oci.ReferrersTag(subject) + "."
	start, _ := slices.BinarySearch(tags, prefix)
	for _, tag := range tags[start:] {
		if !strings.HasPrefix(tag, prefix) {
			break
		}
		if _, _, ok := attachment.ParseOwnTag(tag); ok {
			own = append(own, tag)
		}
	}
	return own
}

// page is an answer, sorted. It is whole if it holds all that was looked for.
type page struct {
	tags  []string
	whole bool
	err   error
}

func (p page) failed() bool { return p.err != nil && !isRefused(p.err) }

// callsForMore reports whether another way of asking may show what p lacks.
func (p page) callsForMore() bool { return !p.whole && !p.failed() }

func newPage(tags []string, err error) page {
	return page{slices.Sorted(slices.Values(tags)), err == nil, err}
}

// snapshot caches a page. Callers share a request only if it was sent after the moment that they ask about.
type snapshot struct {
	mu      sync.Mutex
	askedAt int64
	page    page
	// A failure is no answer for later callers. Those who have waited for it share
	// it, or each would go through all the retries in turn.
	failure  error
	failedAt int64
}

func (s *snapshot) since(ctx context.Context, moment int64, clock *atomic.Int64, read func() page) page {
	calledAt := clock.Add(1)
	s.mu.Lock()
	defer s.mu.Unlock()
	switch {
	case s.askedAt > moment:
		return s.page
	case s.failedAt > calledAt:
		return page{err: s.failure}
	}
	askedAt := clock.Add(1)
	got := read()
	switch {
	case got.err != nil && ctx.Err() != nil: // the others have not been cancelled
	case got.failed():
		s.failure, s.failedAt = got.err, clock.Add(1)
	default:
		s.page, s.askedAt = got, askedAt
	}
	return got
}

func (s *snapshot) isLongAndOlderThan(moment int64) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return len(s.page.tags) > longList && s.askedAt <= moment
}
