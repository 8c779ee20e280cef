package transport

import (
	"context"
	"slices"

	"github.com/affix-oci/affix/internal/budget"
)

// slots names one slot of a host and, for a transfer between two, one of its source. They are taken together.
type slots struct{ host, source *Limit }

type waiter struct {
	ticket uint64
	// most is how many slots the run may have in all.
	most    int
	granted chan struct{}
}

// take waits for the slots, or else for a token from instead, which may be nil.
func (h *Hosts) take(ctx context.Context, want slots, instead <-chan struct{}) (gotToken bool, err error) {
	w := &waiter{most: budget.From(ctx).Requests(), granted: make(chan struct{})}
	h.mu.Lock()
	h.tickets++
	w.ticket = h.tickets
	h.queues[want] = append(h.queues[want], w)
	h.admit()
	h.mu.Unlock()
	select {
	case <-w.granted:
		return false, nil
	case <-instead:
		gotToken = true
	case <-ctx.Done():
		err = ctx.Err()
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	if i := slices.Index(h.queues[want], w); i >= 0 {
		h.queues[want] = slices.Delete(h.queues[want], i, i+1)
	} else {
		h.count(want, -1)
		h.admit()
	}
	return gotToken, err
}

// overdraw takes the slots even if none is free.
func (h *Hosts) overdraw(want slots) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.count(want, 1)
}

func (h *Hosts) free(held slots) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.count(held, -1)
	h.admit()
}

func (h *Hosts) count(s slots, n int) {
	s.host.active += n
	h.active += n
	if s.source != nil {
		s.source.active += n
		h.active += n
	}
}

// admit serves the oldest waiter whose hosts have room, again and again. One that waits for a busy host holds nobody else up.
func (h *Hosts) admit() {
	hasRoom := func(l *Limit) bool { return l == nil || l.active < int(l.allowed) }
	for {
		var next slots
		var oldest *waiter
		for want, queue := range h.queues {
			if len(queue) > 0 && hasRoom(want.host) && hasRoom(want.source) && (oldest == nil || queue[0].ticket < oldest.ticket) {
				next, oldest = want, queue[0]
			}
		}
		if oldest == nil || h.active >= oldest.most || next.source != nil && h.active+1 >= oldest.most {
			return
		}
		h.queues[next] = h.queues[next][1:]
		h.count(next, 1)
		close(oldest.granted)
	}
}
