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
	"github.com/affix-oci/affix/internal/oci"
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

	found       atomic.Int32 // a Mode
	firstDenial atomic.Pointer[denial]
	silentPuts  silentPuts
	puts        fastestTime
	// justTagged holds the referrers that were put under their own tags and are yet to be listed.
	justTagged sync.Map
	// states holds a store.ListingState for each referrer that Read has shown with one.
	states sync.Map
	// Each of these messages is shown once.
	stallWarning, onlyTagsNotice, subjectWarning, olderWarning sync.Once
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
	entries, err = l.api.List(ctx, subject, artifactType)
	isNoAPI := errors.Is(err, ErrNoAPI) && l.opts.Mode != ByAPI
	switch {
	case err == nil:
		l.found.Store(int32(ByAPI))
		if earlier := l.firstDenial.Swap(nil); earlier != nil { // it has overtaken this answer
			err = l.checkDenial(ctx, *earlier)
		}
		return entries, true, err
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
			l.firstDenial.CompareAndSwap(nil, &denial{subject, err})
		}
		return nil, false, nil
	}
	if err := l.checkDenial(ctx, denial{subject, err}); err != nil {
		if entries, again := l.api.List(ctx, subject, artifactType); again == nil {
			return entries, true, nil
		}
		return nil, false, err
	}
	return nil, false, nil
}

// denial is the answer that there is no API or no repository, to the question about one subject.
type denial struct {
	subject digest.Digest
	err     error
}

// checkDenial is for a registry that has the API. It may deny that for a subject which
// it lacks. For any other subject, that was a failure, and no empty list.
func (l *Lists) checkDenial(ctx context.Context, d denial) error {
	if there, err := l.manifests.Has(ctx, d.subject); !there {
		return err
	}
	// Only quoted, since its status would pass for an answer.
	cause := strings.TrimPrefix(d.err.Error(), ErrNoAPI.Error()+": ")
	return fmt.Errorf("the referrers API answers for other subjects, and has failed for %s: %s", d.subject, cause)
}
