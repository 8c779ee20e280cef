package mirror

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/http"
	"strings"
	"sync"
	"syscall"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/reference"
	"github.com/affix-oci/affix/internal/store"
	"github.com/affix-oci/affix/internal/store/registry/client"
	"github.com/affix-oci/affix/internal/store/registry/referrers"
)

// maxInARow is how many tags may fail in a row for what is hardly their fault, such as a full disk or a rate limit.
const maxInARow = 16

// absent names no manifest, so a registry that works answers "not found".
var absent = digest.FromString("affix asks whether the registry answers")

// outage tells the failures that every other tag would meet too from those of one
// tag. A count of all failures cannot: a run of blocked images would keep the tags
// behind it from ever being copied.
type outage struct {
	from store.Source
	to   store.Target // nil if a dry run has found no layout
	// lastTag keeps short the list of tags that the source is asked for.
	lastTag string

	mu     sync.Mutex
	cause  error
	inARow int
}

// behind returns the reason to give up, if there is one behind the failure of a tag.
func (o *outage) behind(ctx context.Context, failure error) error {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.cause == nil {
		o.cause = o.diagnose(ctx, failure)
	}
	return o.cause
}

// wrote notes that the target has taken something.
func (o *outage) wrote() {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.inARow = 0
}

func (o *outage) diagnose(ctx context.Context, failure error) error {
	answer := client.Refusal(failure)
	startsUpload := answer.Method == http.MethodPost && strings.Contains(answer.URL, "/blobs/uploads")
	switch {
	// A bare 403 may be a firewall's word on one blob.
	case startsUpload && fault.Unauthorized.Matches(failure) && (answer.HasStatus(http.StatusUnauthorized) || len(answer.Codes) > 0):
		return fmt.Errorf("the target takes no upload: %w", failure)
	case startsUpload, answer.OverQuota(), answer.HasStatus(http.StatusTooManyRequests),
		errors.Is(failure, syscall.ENOSPC), errors.Is(failure, referrers.ErrNotListed):
		if o.inARow++; o.inARow >= maxInARow {
			return fmt.Errorf("one tag after another fails: %w", failure)
		}
		return nil
	case !mayBeGeneral(failure):
		return nil
	}
	if err := answers(ctx, o.to); err != nil {
		return fmt.Errorf("the target fails: %w", err)
	}
	if _, err := o.from.Tags(ctx, o.lastTag); mayBeGeneral(err) {
		return fmt.Errorf("the source fails: %w", err)
	}
	return nil
}

// answers puts the question that the copy of any new tag starts with.
func answers(ctx context.Context, to store.Target) error {
	if to == nil {
		return nil
	}
	if _, err := to.HasManifest(ctx, absent); mayBeGeneral(err) {
		return err
	}
	return nil
}

func mayBeGeneral(err error) bool {
	_, network := errors.AsType[client.NetworkError](err)
	return network || fault.Unauthorized.Matches(err) || client.Refusal(err).Status >= http.StatusInternalServerError
}

// unreachable remembers the registries to which no connection could be made, so
// that not each of their repositories waits for that anew.
type unreachable struct{ causes sync.Map }

// try calls do unless the registry of ref is known to be out of reach.
func (u *unreachable) try(ref reference.Reference, do func() error) error {
	if cause, known := u.causes.Load(ref.Registry); known {
		return cause.(error)
	}
	err := do()
	failed, _ := errors.AsType[*net.OpError](err)
	_, certificate := errors.AsType[*tls.CertificateVerificationError](err)
	if ref.Layout == "" && (certificate || failed != nil && failed.Op == "dial") {
		cause, _ := u.causes.LoadOrStore(ref.Registry, &unreachableError{ref.Registry, err})
		return cause.(error)
	}
	return err
}

type unreachableError struct {
	registry string
	cause    error
}

func (e *unreachableError) Error() string {
	return fmt.Sprintf("%s cannot be reached: %v", e.registry, e.cause)
}
func (e *unreachableError) Unwrap() error { return e.cause }
