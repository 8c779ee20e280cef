package verify

import (
	"cmp"
	"context"
	"fmt"
	"sync"

	"github.com/affix-oci/affix/internal/reference"
	"github.com/affix-oci/affix/internal/serve"
	"github.com/affix-oci/affix/internal/store"
)

// localSource is a layout, or one repository of a bundle.
type localSource interface {
	serve.Source
	// Origin is the name of that repository, and empty for a layout.
	Origin() string
	// IsPiped reports whether it has no path that another program could read.
	IsPiped() bool
}

// Locate returns where the commands can read the source from, which is open and has this name.
// The registry that a bundle names is out of reach, or holds something else by now. So a bundle is served on a loopback port until Close.
func (v *Verifier) Locate(ctx context.Context, name reference.Reference, from store.Store) (reference.Reference, error) {
	source, isLocal := store.ForSubjects(from).(localSource)
	switch {
	case v == nil || !isLocal:
		return name, nil
	case source.Origin() != "":
		return v.loopback.add(ctx, reference.AsPath(source.Origin()), source)
	case v.ServesLayouts || source.IsPiped():
		served, err := v.loopback.add(ctx, cmp.Or(serve.NameOf(name.Layout), "layout"), source)
		served.FoundIn = name.FoundIn
		return served, err
	}
	return name, nil
}

// Close stops serving.
func (v *Verifier) Close() {
	if v != nil && v.loopback.stop != nil {
		v.loopback.stop()
	}
}

// loopback is a server that starts with its first source.
type loopback struct {
	mu       sync.Mutex
	registry serve.Registry
	host     string
	stop     func()
}

func (l *loopback) add(ctx context.Context, name string, source serve.Source) (reference.Reference, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.stop == nil {
		server, err := serve.Listen(serve.Options{Addr: "127.0.0.1:0", StallTimeout: serve.DefaultStallTimeout})
		if err != nil {
			return reference.Reference{}, fmt.Errorf("serve the source for --verify: %w", err)
		}
		// It outlasts the pair that has started it. If it fails, so does each command that reads from it.
		ctx, stop := context.WithCancel(context.WithoutCancel(ctx))
		go func() { _ = server.Serve(ctx, &l.registry) }()
		l.host, l.stop = server.Host(), stop
	}
	// The signatures of one source must not count for another of the same name.
	unique := name
	for n := 2; l.registry.Has(unique); n++ {
		unique = fmt.Sprint(name, "-", n)
	}
	l.registry.Add(unique, source)
	return reference.Reference{Registry: l.host, Repository: unique}, nil
}
