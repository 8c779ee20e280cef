// Package referrers reads and changes the lists of referrers in a registry, through the API, the
// referrers tag and own tags. It decides when a change is safe from other writers, and sends no HTTP
// requests itself. docs/concurrency.md describes the protocols.
package referrers

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/notice"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/parallel"
)

// Mode says how referrers are kept.
type Mode int32

// The modes.
const (
	Detect Mode = iota
	ByAPI
	ByTag
)

// Errors that have a hint of their own.
var (
	ErrNoAPI     = fault.Unsupported.Errorf("the registry has no referrers API")
	ErrNotListed = fault.Unsupported.Errorf("the referrer is stored, but the referrers API does not list it")
)

// ErrNothingThere is the API's answer about a repository or a subject that is not
// there yet, which tells nothing about the registry.
var ErrNothingThere = errors.New("the repository or the subject is not there")

// ErrNoRoute is ErrNoAPI where the answer was 404.
var ErrNoRoute = fmt.Errorf("%w", ErrNoAPI)

// ErrNoRouteOrNoList is ErrNoRoute with an error code of the registry's own, so that it may be about this subject alone.
var ErrNoRouteOrNoList = fmt.Errorf("%w", ErrNoRoute)

// AbsentDigest is the digest of no manifest, so asking about it cannot put a real subject's list in a cache.
var AbsentDigest = digest.NewDigestFromEncoded(digest.SHA256, strings.Repeat("0", 64))

// API is the referrers API of a repository.
type API interface {
	// List reads all pages. It fails with ErrNoAPI or ErrNothingThere where the answer means that.
	List(ctx context.Context, subject digest.Digest, artifactType string) ([]oci.Descriptor, error)
}

// Tags are the referrers tags of a repository.
type Tags interface {
	// Of returns the tag of subject, to change it.
	Of(subject digest.Digest) Tag
	// Read is Tag.Read with retries.
	Read(ctx context.Context, subject digest.Digest) (Index, error)
	// Exists asks without reading the index.
	Exists(ctx context.Context, subject digest.Digest) (bool, error)
}

// Manifests is what it takes to have the API list a referrer.
type Manifests interface {
	Has(ctx context.Context, d digest.Digest) (bool, error)
	Put(ctx context.Context, m *oci.Manifest) error
	Delete(ctx context.Context, d digest.Digest) error
	// Throwaway returns a new referrer of subject that is ready to be put.
	Throwaway(ctx context.Context, subject oci.Descriptor) (*oci.Manifest, error)
}

// Options tune Lists.
type Options struct {
	Mode Mode
	// Wait is the minimum time that a list must stay unchanged before it is trusted.
	Wait time.Duration
	// OwnTags gives each referrer that is listed a tag of its own.
	OwnTags bool
	// ReadOnly says that the command changes nothing here, so a list of tags stays good.
	ReadOnly bool
}

// Lists are the lists of referrers in one repository.
type Lists struct {
	api       API
	tags      Tags
	manifests Manifests
	directory *Directory
	opts      Options
	opened    time.Time

	found atomic.Int32 // a Mode
	// firstDenial is the subject whose answer has made it seem that there is no API.
	firstDenial atomic.Pointer[digest.Digest]
	// needsProbe is set after a bare 404, and route holds the answer of hasRoute.
	needsProbe atomic.Bool
	route      parallel.Once[struct{}, bool]
	silentPuts silentPuts
	puts       fastestTime
	// justTagged holds the referrers that were put under their own tags and are yet to be listed.
	justTagged sync.Map
	// states holds a store.ListingState for each referrer that Read has shown with one.
	states sync.Map
	// Each of these messages is shown once.
	stallWarning, onlyTagsNotice, subjectWarning, olderWarning, doubtWarning sync.Once
}

// New returns the lists of a repository. It sends nothing yet.
func New(api API, tags Tags, manifests Manifests, directory *Directory, opts Options) *Lists {
	l := &Lists{api: api, tags: tags, manifests: manifests, directory: directory, opts: opts, opened: time.Now()}
	if opts.Mode == ByTag {
		l.found.Store(int32(ByTag)) // ByAPI is not stored, since the API still has to prove that it answers
	}
	l.silentPuts.digests = map[digest.Digest]bool{}
	return l
}

func (l *Lists) mode() Mode { return Mode(l.found.Load()) }

// FoundAPI reports whether the API has answered.
func (l *Lists) FoundAPI() bool { return l.mode() == ByAPI }

// HasAPI reports whether referrers are kept by the registry.
func (l *Lists) HasAPI(ctx context.Context) (bool, error) {
	if mode := l.mode(); mode != Detect {
		return mode == ByAPI, nil
	}
	_, hasAPI, err := l.askAPI(ctx, AbsentDigest, "")
	return hasAPI, err
}

// askAPI lists referrers through the API, and learns from the answer whether there is one.
func (l *Lists) askAPI(ctx context.Context, subject digest.Digest, artifactType string) (entries []oci.Descriptor, hasAPI bool, err error) {
	if l.mode() == ByTag {
		return nil, false, nil
	}
	if l.mode() == Detect && l.needsProbe.Load() && !l.hasRoute(ctx) {
		l.found.CompareAndSwap(int32(Detect), int32(ByTag))
		return nil, false, nil
	}
	entries, err = l.api.List(ctx, subject, artifactType)
	isNoAPI := errors.Is(err, ErrNoAPI) && l.opts.Mode != ByAPI
	switch {
	case err == nil:
		l.found.Store(int32(ByAPI))
		if earlier := l.firstDenial.Swap(nil); earlier != nil { // it has overtaken this answer
			l.doubt(ctx, *earlier)
		}
		return entries, true, nil
	case isNoAPI && l.opts.ReadOnly && errors.Is(err, ErrNoRouteOrNoList): // so the next subject is asked about too
	case isNoAPI && l.opts.ReadOnly && errors.Is(err, ErrNoRoute):
		l.needsProbe.Store(true)
	case isNoAPI:
		l.found.CompareAndSwap(int32(Detect), int32(ByTag))
	case !errors.Is(err, ErrNothingThere):
		return nil, false, err
	}
	// A writer may be putting the subject at this moment, and confirms its own lists.
	if !l.opts.ReadOnly && !isNoAPI {
		return nil, false, nil
	}
	if !l.FoundAPI() {
		if l.opts.ReadOnly {
			l.firstDenial.CompareAndSwap(nil, &subject)
		}
		return nil, false, nil
	}
	return l.askAgain(ctx, subject, artifactType)
}

// hasRoute finds out once whether a bare 404 may have stood for an empty list. An API refuses a malformed digest in another way.
func (l *Lists) hasRoute(ctx context.Context) bool {
	hasRoute, _ := l.route.Get(struct{}{}, func() (bool, error) {
		_, err := l.api.List(ctx, "sha256:0", "")
		return !errors.Is(err, ErrNoRoute) || errors.Is(err, ErrNoRouteOrNoList), nil
	})
	return hasRoute
}

// askAgain is for an API that has answered for other subjects, and has denied this one. It may do so for a subject that it lacks.
func (l *Lists) askAgain(ctx context.Context, subject digest.Digest, artifactType string) (entries []oci.Descriptor, hasAPI bool, _ error) {
	if there, err := l.manifests.Has(ctx, subject); !there {
		return nil, false, err
	}
	entries, err := l.api.List(ctx, subject, artifactType)
	switch {
	case errors.Is(err, ErrNoRoute), errors.Is(err, ErrNothingThere):
		l.doubt(ctx, subject)
		return nil, false, nil
	case errors.Is(err, ErrNoAPI): // only quoted, since its status would pass for an answer
		return nil, false, fmt.Errorf("the referrers API answers for other subjects, and has failed for %s: %s", subject, strings.TrimPrefix(err.Error(), ErrNoAPI.Error()+": "))
	}
	return entries, err == nil, err
}

// doubt warns that a subject is taken to have no referrers. Some registries answer 404 in place of an empty list.
func (l *Lists) doubt(ctx context.Context, subject digest.Digest) {
	if there, _ := l.manifests.Has(ctx, subject); there {
		l.doubtWarning.Do(func() {
			notice.Warnf(ctx, "the referrers API answers for some manifests, and not for others such as %s. If those have attachments, they are missed", subject)
		})
	}
}
