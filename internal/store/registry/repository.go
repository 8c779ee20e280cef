// Package registry is the store for repositories in a registry that speaks the OCI distribution API.
package registry

import (
	"context"
	"sync"
	"time"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/parallel"
	"github.com/affix-oci/affix/internal/removal/held"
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
}

// Repository is a store in a registry.
type Repository struct {
	api     *client.Repository
	opts    Options
	lists   *referrers.Lists
	tags    *referrers.Directory
	uploads *upload.Uploader

	// listings remembers for each index under a referrers tag whether it is a listing.
	listings   parallel.Once[digest.Digest, bool]
	disposable parallel.Once[struct{}, held.Disposable]
	holders    parallel.Once[struct{}, *held.Holders]
	// deleted holds the referrers that this command has deleted, by their digest.
	deleted sync.Map
	// deleting lets the referrers of one subject go one at a time. A registry that
	// rewrites its list for each would otherwise put one of them back.
	deleting [64]sync.Mutex
}

var _ store.Store = (*Repository)(nil)

// New returns the named repository as a store.
func New(c *client.Client, name string, opts Options) *Repository {
	r := &Repository{api: c.Repository(name, opts.Access != store.Read), opts: opts}
	r.tags = referrers.NewDirectory(tagPages{r})
	r.lists = referrers.New(referrersAPI{r.api}, referrersTags{r}, referrerManifests{r}, r.tags,
		referrers.Options{Mode: opts.Referrers, Wait: opts.ReferrersWait, OwnTags: opts.TagReferrers})
	r.uploads = upload.New(r.api, r.StatBlob, opts.ChunkSize)
	return r
}

// RefusesForms implements store.Store.
func (r *Repository) RefusesForms() bool { return true }

// Commit only makes reads start afresh: a registry applies each change at once.
func (r *Repository) Commit(context.Context) error {
	r.tags.Outdate()
	return nil
}

// Close implements store.Store.
func (r *Repository) Close() error { return nil }
