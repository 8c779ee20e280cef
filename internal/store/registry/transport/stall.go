package transport

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"sync/atomic"
	"time"
)

// ErrStalled reports a connection on which nothing moved for the stall timeout.
var ErrStalled = errors.New("the connection stalled")

type patienceKey struct{}

// WithPatience adds to the stall timeout, for a request that makes the registry work before it answers.
func WithPatience(ctx context.Context, extra time.Duration) context.Context {
	return context.WithValue(ctx, patienceKey{}, extra)
}

// stallGuard cancels a request that waits too long on the network. Time spent
// waiting for our own side to produce or consume bytes does not count.
type stallGuard struct {
	next    http.RoundTripper
	timeout time.Duration
}

type watchdog struct {
	ctx      context.Context
	cancel   context.CancelCauseFunc
	timer    *time.Timer
	timeout  time.Duration
	answered atomic.Bool
}

func (g stallGuard) RoundTrip(req *http.Request) (*http.Response, error) {
	extra, _ := req.Context().Value(patienceKey{}).(time.Duration)
	dog := &watchdog{timeout: g.timeout + extra}
	dog.ctx, dog.cancel = context.WithCancelCause(req.Context())
	dog.timer = time.AfterFunc(dog.timeout, func() {
		dog.cancel(fmt.Errorf("%w: nothing moved for %s", ErrStalled, dog.timeout))
	})
	guarded := req.WithContext(dog.ctx)
	if req.Body != nil && req.Body != http.NoBody {
		guarded.Body = sentBody{req.Body, dog}
	}
	resp, err := g.next.RoundTrip(guarded)
	dog.answered.Store(true)
	dog.timer.Stop()
	if err != nil {
		err = dog.explain(err)
		dog.cancel(nil)
		return nil, err
	}
	resp.Body = receivedBody{resp.Body, dog}
	return resp, nil
}

func (d *watchdog) explain(err error) error {
	if cause := context.Cause(d.ctx); err != nil && errors.Is(cause, ErrStalled) {
		return cause
	}
	return err
}

type sentBody struct {
	io.ReadCloser
	dog *watchdog
}

func (b sentBody) Read(p []byte) (int, error) {
	if b.dog.answered.Load() {
		return b.ReadCloser.Read(p)
	}
	b.dog.timer.Stop()
	defer b.dog.timer.Reset(b.dog.timeout)
	return b.ReadCloser.Read(p)
}

type receivedBody struct {
	io.ReadCloser
	dog *watchdog
}

func (b receivedBody) Read(p []byte) (int, error) {
	b.dog.timer.Reset(b.dog.timeout)
	defer b.dog.timer.Stop()
	n, err := b.ReadCloser.Read(p)
	return n, b.dog.explain(err)
}

func (b receivedBody) Close() error {
	defer b.dog.cancel(nil)
	return b.ReadCloser.Close()
}
