package credential

import (
	"context"
	"fmt"
	"maps"
	"path"
	"slices"
	"sync"

	"oras.land/oras-go/v2/registry/remote/auth"
	"oras.land/oras-go/v2/registry/remote/credentials"

	"github.com/affix-oci/affix/internal/notice"
)

// Finder looks credentials up. It reads each file once and asks each helper once for an
// address, since a helper may be slow or prompt. Forget undoes that. The zero value is ready.
type Finder struct {
	mu      sync.Mutex
	configs map[string]config
	answers map[question]answer
	warned  map[string]bool
}

type question struct{ helper, address string }

type answer struct {
	cred auth.Credential
	err  error
}

// Find returns the credential for a repository, or an empty one.
func (f *Finder) Find(ctx context.Context, files Files, registry, repository string) (auth.Credential, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.configs == nil {
		f.configs, f.answers, f.warned = map[string]config{}, map[question]answer{}, map[string]bool{}
	}
	sources, required := slices.Clone(files), len(files)
	if required == 0 {
		sources, required = append(Files{files.first()}, podmanFiles()...), 1
	}
	for i, source := range append(sources, environment) {
		cred, err := f.findIn(ctx, source, registry, repository)
		if err != nil && i >= required && ctx.Err() == nil {
			// A source that the user did not name must not stop an anonymous pull.
			if !f.warned[source] {
				notice.Warnf(ctx, "%v", err)
			}
			f.warned[source] = true
		} else if err != nil || cred != auth.EmptyCredential {
			return cred, err
		}
	}
	return auth.EmptyCredential, nil
}

// Forget makes the next Find read the files again, and ask the helper that gave refused.
func (f *Finder) Forget(refused auth.Credential) {
	f.mu.Lock()
	defer f.mu.Unlock()
	clear(f.configs)
	maps.DeleteFunc(f.answers, func(_ question, a answer) bool { return a.cred == refused })
}

func (f *Finder) findIn(ctx context.Context, file, registry, repository string) (cred auth.Credential, err error) {
	cfg, loaded := f.configs[file]
	if !loaded {
		if cfg, _, err = load(file); err != nil {
			return cred, err
		}
		f.configs[file] = cfg
	}
	helper := cfg.helperFor(path.Join(registry, repository))
	for _, key := range cfg.keysFor(registry, repository) {
		if helper != "" {
			cred, err = f.ask(ctx, question{helper, key})
		}
		if err == nil && cred == auth.EmptyCredential {
			cred, err = cfg.Auths[key].credential()
		}
		if err != nil {
			return auth.EmptyCredential, fmt.Errorf("read the credentials for %s through %s: %w", registry, file, err)
		}
		if cred != auth.EmptyCredential {
			break
		}
	}
	return cred, nil
}

func (f *Finder) ask(ctx context.Context, q question) (auth.Credential, error) {
	a, asked := f.answers[q]
	if !asked {
		a.cred, a.err = credentials.NewNativeStore(q.helper).Get(ctx, q.address)
		if ctx.Err() == nil {
			f.answers[q] = a
		}
	}
	return a.cred, a.err
}
