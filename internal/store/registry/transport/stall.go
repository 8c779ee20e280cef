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

// workRate is the slowest that a proxy is expected to forward a buffered body, or a registry to hash
// and store one, in bytes a second.
const workRate = 2 << 20

// WithPatience extends the stall timeout for a request that makes the registry process that many
// bytes, besides its body, before it answers.
func WithPatience(ctx context.Context, size int64) context.Context {
	return context.WithValue(ctx, patienceKey{}, size)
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
	// answerTimeout takes the place of timeout between the last byte of the request and the answer.
	answerTimeout time.Duration
	waited        atomic.Int64 // the timeout that is running
}

func (d *watchdog) arm(timeout time.Duration) {
	d.waited.Store(int64(timeout))
	d.timer.Reset(timeout)
}

func (g stallGuard) RoundTrip(req *http.Request) (*http.Response, error) {
	work, _ := req.Context().Value(patienceKey{}).(int64)
	dog := &watchdog{timeout: g.timeout, answerTimeout: g.timeout + time.Duration(max(work, req.ContentLength)/workRate)*time.Second}
	dog.ctx, dog.cancel = context.WithCancelCause(req.Context())
	dog.timer = time.AfterFunc(dog.answerTimeout, func() {
		dog.cancel(fmt.Errorf("%w: nothing moved for %s", ErrStalled, time.Duration(dog.waited.Load())))
	})
	dog.arm(dog.answerTimeout)
	guarded := req.WithContext(dog.ctx)
	if req.Body != nil && req.Body != http.NoBody {
		dog.arm(dog.timeout)
		guarded.Body = &sentBody{req.Body, dog, req.ContentLength}
		if req.GetBody != nil {
			guarded.GetBody = func() (io.ReadCloser, error) {
				body, err := req.GetBody()
				return &sentBody{body, dog, req.ContentLength}, err
			}
		}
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
	dog  *watchdog
	left int64
}

func (b *sentBody) Read(p []byte) (int, error) {
	if b.dog.answered.Load() {
		return b.ReadCloser.Read(p)
	}
	b.dog.timer.Stop()
	n, err := b.ReadCloser.Read(p)
	b.left -= int64(n)
	if b.left > 0 {
		b.dog.arm(b.dog.timeout)
	} else {
		b.dog.arm(b.dog.answerTimeout)
	}
	return n, err
}

type receivedBody struct {
	io.ReadCloser
	dog *watchdog
}

func (b receivedBody) Read(p []byte) (int, error) {
	b.dog.arm(b.dog.timeout)
	defer b.dog.timer.Stop()
	n, err := b.ReadCloser.Read(p)
	return n, b.dog.explain(err)
}

func (b receivedBody) Close() error {
	defer b.dog.cancel(nil)
	return b.ReadCloser.Close()
}
