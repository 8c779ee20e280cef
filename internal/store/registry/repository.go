// Package registry is the store for repositories in a registry that speaks the OCI distribution API.
package registry

import (
	"context"
	"hash/crc32"
	"sync"
	"sync/atomic"
	"time"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/parallel"
	"github.com/affix-oci/affix/internal/store"
	"github.com/affix-oci/affix/internal/store/registry/client"
	"github.com/affix-oci/affix/internal/store/registry/referrers"
	"github.com/affix-oci/affix/internal/store/registry/upload"
)

// Options tune a Repository.
type Options struct {
	Access    store.Access
	Referrers referrers.Mode
	// ReferrersWait is the least time to wait before a list of referrers is trusted.
	ReferrersWait time.Duration
	// TagReferrers gives each referrer that is listed a tag of its own.
	TagReferrers bool
	// ChunkSize, if set, uploads large blobs in chunks of this size.
	ChunkSize int64
	// Accept narrows the manifest types that are asked for.
	Accept []string
	// Disposable and DisposableCheaply tell which superseded listings nothing else needs. The first
	// is asked when one blocks a delete, the second after each write. Without them, every listing stays.
	Disposable, DisposableCheaply FindDisposable
}

// FindDisposable reads a repository, and returns a test for whether a superseded listing can be deleted.
type FindDisposable func(context.Context, store.Store) (referrers.Disposable, error)

// once returns the test that an earlier call has left in found, or else makes it.
func (find FindDisposable) once(ctx context.Context, r *Repository, found *parallel.Once[struct{}, referrers.Disposable]) (referrers.Disposable, error) {
	if find == nil {
		return keepAll, nil
	}
	return found.Get(struct{}{}, func() (referrers.Disposable, error) { return find(ctx, r) })
}

func keepAll(digest.Digest) bool { return false }

// Repository is a store in a registry.
type Repository struct {
	api     *client.Repository
	opts    Options
	lists   *referrers.Lists
	tags    *referrers.Directory
	uploads *upload.Uploader

	// listings remembers for each index under a referrers tag whether it is a listing.
	listings parallel.Once[digest.Digest, bool]
	// disposable and disposableCheaply keep the answers of the options of the same names.
	disposable, disposableCheaply parallel.Once[struct{}, referrers.Disposable]
	// deleted holds the referrers that this command has deleted, by their digest.
	deleted sync.Map
	// deleting lets the referrers of one subject go one at a time. A registry that
	// rewrites its list for each would otherwise put one of them back.
	deleting turns

	// These say what awaitDelete has found.
	tagsGoAtOnce, manifestsGoAtOnce, isLate atomic.Bool

	// onlyMovesTags is set once a trial has shown that the registry deletes only by digest.
	onlyMovesTags        atomic.Bool
	untagIsSafe, mayPush parallel.Once[struct{}, bool]
	throwingAway         sync.Mutex

	// hasServed is set once a manifest has been found, which shows that the repository exists.
	hasServed       atomic.Bool
	unlistedWarning sync.Once

	// tagsInDoubt is set if the last whole list of tags may have been cut.
	tagsInDoubt atomic.Pointer[error]

	memory *tagMemory
	// saving lets the tags of one manifest share one read of it.
	saving turns
}

// turns is a lock for each digest. Some digests share one.
type turns [256]sync.Mutex

func (t *turns) of(d digest.Digest) *sync.Mutex {
	return &t[crc32.ChecksumIEEE([]byte(d))%uint32(len(t))]
}

var _ store.Store = (*Repository)(nil)

// New returns the named repository as a store.
func New(c *client.Client, name string, opts Options) *Repository {
	r := &Repository{api: c.Repository(name, opts.Access != store.Read), opts: opts}
	if opts.Access != store.Read {
		r.memory = newTagMemory()
	}
	r.tags = referrers.NewDirectory(tagPages{r})
	r.lists = referrers.New(referrersAPI{r.api}, referrersTags{r}, referrerManifests{r}, r.tags,
		referrers.Options{Mode: opts.Referrers, Wait: opts.ReferrersWait, OwnTags: opts.TagReferrers, ReadOnly: opts.Access == store.Read})
	r.uploads = upload.New(r.api, r.StatBlob, opts.ChunkSize)
	return r
}

// RefusesForms implements store.Store.
func (r *Repository) RefusesForms() bool { return true }

// longestRivalWait keeps a pause that the registry has asked for from being sat out twice more.
const longestRivalWait = 10 * time.Second

// RivalWait implements store.Store. As for a referrers tag, it allows for a rival that is twice as slow.
func (r *Repository) RivalWait(gap time.Duration) time.Duration {
	return max(r.opts.ReferrersWait, referrers.ShortestWait, min(2*gap, longestRivalWait))
}

// Commit only makes reads start afresh: a registry applies each change at once.
func (r *Repository) Commit(context.Context) error {
	r.tags.Outdate()
	return nil
}

// Close implements store.Store.
func (r *Repository) Close() error { return nil }
