package registry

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
	firstBackoff  = 100 * time.Millisecond
	maxBackoff    = 5 * time.Second
	maxRetryAfter = 15 * time.Minute
)

// retriesFor is how often a failure of this sort is worth another try.
func retriesFor(err error) int {
	if answer := refusal(err); answer.Status != 0 {
		switch {
		case answer.is(http.StatusTooManyRequests):
			return 12
		case answer.pushesBack():
			return 6
		case answer.final() || answer.Status < 400:
			return 0
		}
		return 4
	}
	_, network := errors.AsType[networkError](err)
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

// backoff counts the failures in a row of one piece of work.
type backoff struct{ failures int }

// wait sleeps before another try, or returns err if there should be none.
func (b *backoff) wait(ctx context.Context, err error) error {
	if ctx.Err() != nil || b.failures >= retriesFor(err) {
		return err
	}
	delay := min(maxBackoff, firstBackoff<<b.failures)
	delay = delay/2 + rand.N(delay/2)
	b.failures++
	asked := refusal(err).retryAfter()
	if asked > maxRetryAfter {
		return fmt.Errorf("the registry asks for a wait of %s, above the limit of %s: %w", asked, maxRetryAfter, err)
	}
	logrus.Debugf("trying again in %s: %v", (asked + delay).Round(time.Millisecond), err)
	return parallel.Sleep(ctx, asked+delay)
}

func retry(ctx context.Context, try func() error) error {
	var b backoff
	for {
		err := try()
		if err == nil {
			return nil
		}
		if err := b.wait(ctx, err); err != nil {
			return err
		}
	}
}
