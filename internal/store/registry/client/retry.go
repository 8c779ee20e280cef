package client

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"net/http"
	"syscall"
	"time"

	"github.com/sirupsen/logrus"

	"github.com/affix-oci/affix/internal/parallel"
	"github.com/affix-oci/affix/internal/store/registry/transport"
)

const (
	firstBackoff = 100 * time.Millisecond
	maxBackoff   = 5 * time.Second
	// MaxRetryAfter is the longest wait that a registry may ask for.
	MaxRetryAfter = 15 * time.Minute
)

// RetriesFor is how often a failure of this sort is worth another try.
func RetriesFor(err error) int {
	if answer := Refusal(err); answer.Status != 0 {
		switch {
		case answer.HasStatus(http.StatusTooManyRequests):
			return 12
		case answer.PushesBack():
			return 6
		case answer.HasCode("MANIFEST_BLOB_UNKNOWN") && answer.HasCode("DIGEST_INVALID"):
			// distribution 2.8 has read its link to a blob while another upload of that blob was rewriting it.
			return 4
		case answer.Final() || answer.Status < 400:
			return 0
		}
		return 4
	}
	if proxy, ok := errors.AsType[*transport.ProxyError](err); ok && (&ResponseError{Status: proxy.Status}).Final() {
		return 0 // a wrong password that is sent again and again locks the account
	}
	_, network := errors.AsType[NetworkError](err)
	_, certificate := errors.AsType[*tls.CertificateVerificationError](err)
	lookup, _ := errors.AsType[*net.DNSError](err)
	switch {
	case !network, certificate, lookup != nil && lookup.IsNotFound,
		errors.Is(err, http.ErrSchemeMismatch), errors.Is(err, context.Canceled):
		return 0
	case errors.Is(err, transport.ErrStalled), errors.Is(err, syscall.ECONNREFUSED):
		return 2
	}
	return 5
}

// Backoff counts the failures in a row of one piece of work.
type Backoff struct{ failures int }

// Wait sleeps before another try, or returns err if there should be none.
func (b *Backoff) Wait(ctx context.Context, err error) error {
	if ctx.Err() != nil || b.failures >= RetriesFor(err) {
		return err
	}
	delay := min(maxBackoff, firstBackoff<<b.failures)
	delay = delay/2 + rand.N(delay/2)
	b.failures++
	asked := Refusal(err).RetryAfter()
	if asked > MaxRetryAfter {
		return fmt.Errorf("the registry asks for a wait of %s, above the limit of %s: %w", asked, MaxRetryAfter, err)
	}
	logrus.Debugf("trying again in %s: %v", (asked + delay).Round(time.Millisecond), err)
	return parallel.Sleep(ctx, asked+delay)
}

// Retry calls try until it succeeds, or fails in a way that is not worth another try.
func Retry(ctx context.Context, try func() error) error {
	var b Backoff
	for {
		err := try()
		if err == nil {
			return nil
		}
		if err := b.Wait(ctx, err); err != nil {
			return err
		}
	}
}
