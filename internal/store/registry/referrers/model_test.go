package referrers

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/attachment"
	"github.com/affix-oci/affix/internal/oci"
)

var (
	theSubject = digest.FromString("subject")
	errKilled  = errors.New("killed")
)

// registry is a model of one subject on a registry without the referrers API.
type registry struct {
	mu        sync.Mutex
	tag       Index
	manifests map[digest.Digest]bool
	indexes   map[digest.Digest]bool
	ownTags   map[string]Named
	// validates refuses an index that lists a missing manifest, as distribution does.
	validates bool
	// conditional honours If-Match.
	conditional bool
	writes      int
}

func newRegistry() *registry {
	return &registry{manifests: map[digest.Digest]bool{}, indexes: map[digest.Digest]bool{}, ownTags: map[string]Named{}}
}

func (r *registry) putUnderOwnTag(d digest.Digest, noted ...digest.Digest) {
	name := attachment.OwnTag(theSubject, d)
	r.ownTags[name] = Named{Tag: name, Descriptor: oci.Descriptor{Digest: d}, Noted: noted}
}

func (r *registry) deleteManifest(d digest.Digest) {
	r.manifests[d] = false
	delete(r.ownTags, attachment.OwnTag(theSubject, d))
}

// client reaches the registry in virtual time. A request takes effect at some
// point of its round trip.
type client struct {
	*registry
	random *rand.Rand
	// distance is added to each round trip, and stall to each write on its way.
	distance, stall time.Duration
	// erratic holds up any request now and then, on its way there or back, for up to an hour.
	erratic bool
	// lifetime, if set, is the number of requests after which the client is killed.
	lifetime, requests int
	// neverLists takes the listing step out of the protocol.
	neverLists bool
}

func (c *client) jitter(limit time.Duration) time.Duration {
	c.mu.Lock()
	defer c.mu.Unlock()
	return time.Duration(c.random.Int64N(int64(limit)))
}

func (c *client) holdUp() {
	if c.erratic && c.jitter(8) == 0 {
		time.Sleep(c.jitter([]time.Duration{time.Second, 10 * time.Second, time.Hour}[c.jitter(3)]))
	}
}

func (c *client) killed() bool { return c.lifetime > 0 && c.requests > c.lifetime }

func (c *client) roundTrip(effect func()) (err error) {
	total := c.distance + 20*time.Millisecond + c.jitter(20*time.Millisecond)
	there := c.jitter(total)
	c.holdUp()
	time.Sleep(there)
	c.mu.Lock()
	c.requests++
	if c.killed() {
		err = errKilled
	} else {
		effect()
	}
	c.mu.Unlock()
	time.Sleep(total - there)
	c.holdUp()
	return err
}

func (c *client) Reserve(ctx context.Context) (context.Context, func(), error) {
	return ctx, func() {}, nil
}

func (c *client) Retryable(error) (int, time.Duration) { return 0, 0 }

func (c *client) Read(context.Context) (index Index, err error) {
	err = c.roundTrip(func() { index = c.tag })
	return index, err
}

func (c *client) Write(_ context.Context, entries []oci.Descriptor, over Index) (written digest.Digest, refused error) {
	time.Sleep(c.stall)
	err := c.roundTrip(func() {
		if c.validates && slices.ContainsFunc(entries, func(e oci.Descriptor) bool { return !c.manifests[e.Digest] }) ||
			c.conditional && !over.Unconditional && over.Digest != c.tag.Digest {
			refused = &RefusedError{errors.New("refused")}
			return
		}
		c.writes++
		written = digest.FromString(fmt.Sprint("index ", c.writes))
		c.tag, c.indexes[written] = Index{Digest: written, Entries: entries, Unique: true, OwnTags: over.OwnTags}, true
	})
	return written, errors.Join(err, refused)
}

func (c *client) Delete(_ context.Context, index digest.Digest) error {
	return c.roundTrip(func() {
		delete(c.indexes, index)
		if c.tag.Digest == index {
			c.tag = Index{}
		}
	})
}

func (c *client) Remove(ctx context.Context, index digest.Digest) error { return c.Delete(ctx, index) }

func (c *client) Disposable(context.Context) Disposable {
	return func(digest.Digest) bool { return true }
}

func (c *client) Exists(_ context.Context, d digest.Digest) (exists bool, err error) {
	err = c.roundTrip(func() { exists = c.manifests[d] })
	return exists, err
}

func (c *client) Referrer(ctx context.Context, d digest.Digest) (*oci.Manifest, error) {
	if exists, err := c.Exists(ctx, d); !exists {
		return nil, err
	}
	return &oci.Manifest{Descriptor: oci.Descriptor{Digest: d}}, nil
}

func (c *client) Own() OwnTags { return ownClient{c} }

type ownClient struct{ *client }

func (c ownClient) List(context.Context) (names []string, err error) {
	if !c.neverLists {
		err = c.roundTrip(func() { names = slices.Sorted(maps.Keys(c.ownTags)) })
	}
	return names, err
}

func (c ownClient) Follow(_ context.Context, name string) (named Named, err error) {
	err = c.roundTrip(func() { named = c.ownTags[name] })
	return named, err
}

func (c ownClient) Put(_ context.Context, m *oci.Manifest) error {
	return c.roundTrip(func() { c.manifests[m.Digest] = true; c.putUnderOwnTag(m.Digest) })
}

func (c ownClient) PutNote(_ context.Context, referrers []digest.Digest) error {
	return c.roundTrip(func() { c.putUnderOwnTag(digest.FromString(fmt.Sprint(referrers)), referrers...) })
}

func (c ownClient) Delete(_ context.Context, named Named) error {
	return c.roundTrip(func() { delete(c.ownTags, named.Tag) })
}
