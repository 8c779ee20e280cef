package parallel

import "sync"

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
}

// Get returns the value for key, from find if need be. A failure is not remembered.
func (o *Once[K, V]) Get(key K, find func() (V, error)) (V, error) {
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
	if a.known {
		return a.value, nil
	}
	value, err := find()
	a.value, a.known = value, err == nil
	return value, err
}
