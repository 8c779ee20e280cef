package transport

import (
	"cmp"
	"sync"
	"time"

	"github.com/sirupsen/logrus"
)

// The most requests that one host gets at a time, unless the user sets that.
const (
	DefaultConcurrency = 64
	// MultiplexedConcurrency is for HTTP/2, where a request takes no connection of its own.
	MultiplexedConcurrency = 128
)

// Hosts hands out one Limit for each host, and the slots of them all. The zero value uses the defaults.
type Hosts struct {
	Concurrency int

	mu      sync.Mutex // guards the limits too
	limits  map[string]*Limit
	active  int
	queues  map[slots][]*waiter
	tickets uint64
}

// Limit returns the limit that all requests to host share.
func (h *Hosts) Limit(host string) *Limit { return h.LimitAt(host, 0) }

// LimitAt is Limit for a host that may have a concurrency of its own. The first call for a host decides.
func (h *Hosts) LimitAt(host string, concurrency int) *Limit {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.limits == nil {
		h.limits, h.queues = map[string]*Limit{}, map[slots][]*waiter{}
	}
	if h.limits[host] == nil {
		asked := cmp.Or(concurrency, h.Concurrency)
		ceiling := float64(asked)
		if ceiling <= 0 {
			ceiling = DefaultConcurrency
		}
		h.limits[host] = &Limit{hosts: h, ceiling: ceiling, allowed: ceiling, mayWiden: asked <= 0}
	}
	return h.limits[host]
}

// Limit bounds the requests in flight to one host. It halves when the host
// pushes back, and grows by one for each full round of successes.
type Limit struct {
	hosts    *Hosts
	ceiling  float64
	mayWiden bool
	allowed  float64
	active   int
	resumeAt time.Time
	lastCut  time.Time
}

// pause is how long the host is still to be left alone. A nil Limit has none.
func (l *Limit) pause() time.Duration {
	if l == nil {
		return 0
	}
	l.hosts.mu.Lock()
	defer l.hosts.mu.Unlock()
	return time.Until(l.resumeAt)
}

// Multiplexed raises a default limit to that for HTTP/2, unless the host has pushed back.
func (l *Limit) Multiplexed() {
	l.hosts.mu.Lock()
	defer l.hosts.mu.Unlock()
	if l.mayWiden && l.lastCut.IsZero() {
		l.ceiling, l.allowed = MultiplexedConcurrency, MultiplexedConcurrency
		l.hosts.admit()
	}
}

// Succeeded raises the limit a little.
func (l *Limit) Succeeded() {
	l.hosts.mu.Lock()
	defer l.hosts.mu.Unlock()
	l.allowed = min(l.ceiling, l.allowed+1/l.allowed)
	l.hosts.admit()
}

// PushedBack lowers the limit and holds new requests for pause. Requests sent
// before the last cut were part of the same burst and do not cut it again.
func (l *Limit) PushedBack(sent time.Time, pause time.Duration) {
	l.hosts.mu.Lock()
	defer l.hosts.mu.Unlock()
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
