package transport

import (
	"context"
	"sync"

	"github.com/affix-oci/affix/internal/parallel"
)

// reservation is the slots that a context holds. Work that holds any never depends
// on getting another, or two transfers in opposite directions could wait for each other.
type reservation struct {
	slots
	// sourceIdle has a token while no request uses the slot of the source.
	sourceIdle chan struct{}
}

type reservationKey struct{}

// HoldsSlot reports whether ctx has a slot of any host.
func HoldsSlot(ctx context.Context) bool { return ctx.Value(reservationKey{}) != nil }

// Acquire waits for a slot. Requests to this host that are made with the returned context share it.
func (l *Limit) Acquire(ctx context.Context) (held context.Context, release func(), err error) {
	return l.AcquireWith(ctx, nil)
}

// AcquireWith is Acquire for a request whose body comes from the host of source, which may
// be nil. It waits until both hosts have a slot free, and holds neither meanwhile.
func (l *Limit) AcquireWith(ctx context.Context, source *Limit) (held context.Context, release func(), err error) {
	outer, _ := ctx.Value(reservationKey{}).(*reservation)
	r := &reservation{slots: slots{host: l}}
	switch {
	case outer == nil:
		if source != nil && source != l && source.hosts == l.hosts {
			r.source, r.sourceIdle = source, make(chan struct{}, 1)
			r.sourceIdle <- struct{}{}
		}
		release, err = l.hosts.reserve(ctx, r.slots, nil)
	case outer.host == l:
		return ctx, func() {}, nil
	case outer.source == l:
		release, err = l.hosts.reserve(ctx, r.slots, outer.sourceIdle)
	default:
		// Nobody foresaw this host, so it gets one request more than its limit.
		if err = parallel.Sleep(ctx, l.pause()); err == nil {
			l.hosts.overdraw(r.slots)
			release = func() { l.hosts.free(r.slots) }
		}
	}
	if err != nil {
		return nil, nil, err
	}
	return context.WithValue(ctx, reservationKey{}, r), sync.OnceFunc(release), nil
}

// reserve takes the slots, or the token in idle that stands for them, at a time when their hosts have asked for no pause.
func (h *Hosts) reserve(ctx context.Context, want slots, idle chan struct{}) (release func(), err error) {
	for {
		gotToken := true
		select {
		case <-idle:
		default:
			if gotToken, err = h.take(ctx, want, idle); err != nil {
				return nil, err
			}
		}
		release = func() { h.free(want) }
		if gotToken {
			release = func() { idle <- struct{}{} }
		}
		pause := max(want.host.pause(), want.source.pause())
		if pause <= 0 {
			return release, nil
		}
		// Queue again after the pause, when the limit may be lower.
		release()
		if err := parallel.Sleep(ctx, pause); err != nil {
			return nil, err
		}
	}
}
