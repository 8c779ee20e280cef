package transport

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/sirupsen/logrus"

	"github.com/affix-oci/affix/internal/parallel"
)

// The most requests that one host gets at a time, unless the user sets that.
const (
	DefaultConcurrency = 64
	// MultiplexedConcurrency is for HTTP/2, where a request takes no connection of its own.
	MultiplexedConcurrency = 128
)

// Hosts hands out one Limit for each host. The zero value uses the defaults.
type Hosts struct {
	Concurrency int

	mu     sync.Mutex
	limits map[string]*Limit
}

// Limit returns the limit that all requests to host share.
func (h *Hosts) Limit(host string) *Limit {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.limits == nil {
		h.limits = map[string]*Limit{}
	}
	if h.limits[host] == nil {
		ceiling := float64(h.Concurrency)
		if ceiling <= 0 {
			ceiling = DefaultConcurrency
		}
		h.limits[host] = &Limit{ceiling: ceiling, allowed: ceiling, mayWiden: h.Concurrency <= 0}
	}
	return h.limits[host]
}

// Limit bounds the requests in flight to one host. It halves when the host
// pushes back, and grows by one for each full round of successes.
type Limit struct {
	mu       sync.Mutex
	ceiling  float64
	mayWiden bool
	allowed  float64
	active   int
	waiting  []chan struct{}
	resumeAt time.Time
	lastCut  time.Time
}

type heldKey struct{ limit *Limit }

// Acquire waits for a slot. Requests made with the returned context share that
// slot, so work that needs a second request to finish cannot deadlock.
func (l *Limit) Acquire(ctx context.Context) (held context.Context, release func(), err error) {
	if ctx.Value(heldKey{l}) != nil {
		return ctx, func() {}, nil
	}
	for {
		if err := l.takeSlot(ctx); err != nil {
			return nil, nil, err
		}
		l.mu.Lock()
		pause := time.Until(l.resumeAt)
		l.mu.Unlock()
		if pause <= 0 {
			return context.WithValue(ctx, heldKey{l}, true), sync.OnceFunc(l.freeSlot), nil
		}
		// Queue again after the pause, when the limit may be lower.
		l.freeSlot()
		if err := parallel.Sleep(ctx, pause); err != nil {
			return nil, nil, err
		}
	}
}

func (l *Limit) takeSlot(ctx context.Context) error {
	granted := make(chan struct{})
	l.mu.Lock()
	l.waiting = append(l.waiting, granted)
	l.admit()
	l.mu.Unlock()
	select {
	case <-granted:
		return nil
	case <-ctx.Done():
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if i := slices.Index(l.waiting, granted); i >= 0 {
		l.waiting = slices.Delete(l.waiting, i, i+1)
	} else {
		l.active--
		l.admit()
	}
	return ctx.Err()
}

func (l *Limit) freeSlot() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.active--
	l.admit()
}

func (l *Limit) admit() {
	for len(l.waiting) > 0 && l.active < int(l.allowed) {
		close(l.waiting[0])
		l.waiting = l.waiting[1:]
		l.active++
	}
}

// Multiplexed raises a default limit to that for HTTP/2, unless the host has pushed back.
func (l *Limit) Multiplexed() {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.mayWiden && l.lastCut.IsZero() {
		l.ceiling, l.allowed = MultiplexedConcurrency, MultiplexedConcurrency
		l.admit()
	}
}

// Succeeded raises the limit a little.
func (l *Limit) Succeeded() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.allowed = min(l.ceiling, l.allowed+1/l.allowed)
	l.admit()
}

// PushedBack lowers the limit and holds new requests for pause. Requests sent
// before the last cut were part of the same burst and do not cut it again.
func (l *Limit) PushedBack(sent time.Time, pause time.Duration) {
	l.mu.Lock()
	defer l.mu.Unlock()
	now := time.Now()
	if resumeAt := now.Add(pause); resumeAt.After(l.resumeAt) {
		l.resumeAt = resumeAt
	}
	if sent.After(l.lastCut) {
		l.lastCut = now
		l.allowed = max(1, min(l.allowed, float64(l.active))/2)
		logrus.Debugf("the registry pushed back; now at most %d requests at a time", int(l.allowed))
	}
}
