package registry

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/opencontainers/go-digest"
	"oras.land/oras-go/v2/registry/remote/auth"

	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/store"
)

// ReferrersMode says how referrers are kept.
type ReferrersMode int32

// The modes.
const (
	DetectReferrers ReferrersMode = iota
	ReferrersAPI
	ReferrersTag
)

// Options tune a Repository.
type Options struct {
	Access    store.Access
	Referrers ReferrersMode
	// ReferrersWait is the least time to wait before a list of referrers is trusted.
	ReferrersWait time.Duration
	// ChunkSize, if set, uploads large blobs in chunks of this size.
	ChunkSize int64
	// Accept narrows the manifest types that are asked for.
	Accept []string
}

// Repository is a store in a registry.
type Repository struct {
	client *Client
	name   string
	opts   Options
	scope  string
	opened time.Time

	referrersMode atomic.Int32
	silentPuts    silentPuts
	// userTags holds what the tags that people chose pointed to, when first needed.
	userTags struct {
		once      sync.Once
		known     bool
		manifests []oci.Descriptor
	}
	uploads uploadHabits
	// deleting lets the referrers of one subject go one at a time. A registry that
	// rewrites its list for each would otherwise put one of them back.
	deleting [64]sync.Mutex
}

var _ store.Store = (*Repository)(nil)

// Repository returns the named repository as a store.
func (c *Client) Repository(name string, opts Options) *Repository {
	r := &Repository{client: c, name: name, opts: opts, opened: time.Now(), scope: auth.ScopeRepository(name, auth.ActionPull)}
	if opts.Access != store.Read {
		r.scope = auth.ScopeRepository(name, auth.ActionPull, auth.ActionPush) // one token for the whole command
	}
	if opts.Referrers == ReferrersTag {
		r.referrersMode.Store(int32(ReferrersTag)) // an API that the user names still has to answer
	}
	r.silentPuts.digests = map[digest.Digest]bool{}
	r.uploads.chunkSize = opts.ChunkSize
	r.uploads.large = make(chan struct{}, maxLargeUploads)
	return r
}

// request is a request for a path below the repository.
func (r *Repository) request(method, path string) request {
	return r.requestURL(method, "/v2/"+r.name+"/"+path)
}

func (r *Repository) requestURL(method, url string) request {
	return request{method: method, url: url, scopes: []string{r.scope}}
}

// RefusesForms implements store.Store.
func (r *Repository) RefusesForms() bool { return true }

// Commit has nothing to do: a registry applies each change at once.
func (r *Repository) Commit(context.Context) error { return nil }

// Close implements store.Store.
func (r *Repository) Close() error { return nil }
