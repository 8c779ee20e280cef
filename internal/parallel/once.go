package parallel

import (
	"context"
	"sync"
)

// Once computes the value for each key once, however many goroutines ask at the same time. The zero
// value is ready.
type Once[K comparable, V any] struct {
	mu      sync.Mutex
	answers map[K]*answer[V]
}

type answer[V any] struct {
	mu    sync.Mutex
	known bool
	value V
	err   error
}

// Get returns the value for key, from find if need be. A failure is not remembered.
func (o *Once[K, V]) Get(key K, find func() (V, error)) (V, error) {
	return o.get(key, find, func() bool { return false })
}

// Settle is Get for a question that is put only once. It remembers a failure too, unless
// ctx has ended, since that says nothing to a caller with another context.
func (o *Once[K, V]) Settle(ctx context.Context, key K, find func() (V, error)) (V, error) {
	return o.get(key, find, func() bool { return ctx.Err() == nil })
}

func (o *Once[K, V]) get(key K, find func() (V, error), keepsFailure func() bool) (V, error) {
	o.mu.Lock()
	if o.answers == nil {
		o.answers = map[K]*answer[V]{}
	}
	a := o.answers[key]
	if a == nil {
		a = &answer[V]{}
		o.answers[key] = a
	}
	o.mu.Unlock()

	a.mu.Lock()
	defer a.mu.Unlock()
	if !a.known {
		a.value, a.err = find()
		a.known = a.err == nil || keepsFailure()
	}
	return a.value, a.err
}
