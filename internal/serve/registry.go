// Package serve puts image layouts behind the distribution API, for reading only.
package serve

import (
	"cmp"
	"slices"
	"strings"
	"sync"

	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/reference"
	"github.com/affix-oci/affix/internal/store"
)

// Registry is the repositories that are served, and the names that they go by. The zero value has none.
type Registry struct {
	mu sync.RWMutex
	// byName holds each repository under the name that it was added with: team/web, or ghcr.io/team/web.
	byName map[string]*repository
	// byFullPath and byShortPath hold those with a registry in their name: under what restore calls them with and without --keep-registry.
	byFullPath  map[string]*repository
	byShortPath map[string][]*repository
}

// Add serves a source under a name. It wins over what has that name already.
// A blob that it names and lacks is read from one of the lenders.
func (r *Registry) Add(name string, source Source, lenders ...store.BlobReader) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.byName == nil {
		r.byName, r.byFullPath, r.byShortPath = map[string]*repository{}, map[string]*repository{}, map[string][]*repository{}
	}
	repo := r.byName[name]
	if repo == nil {
		repo = &repository{name: name, merged: new(sync.Map)}
		r.byName[name] = repo
		if short, hasRegistry := shortPath(name); hasRegistry {
			r.byFullPath[reference.AsPath(name)], r.byShortPath[short] = repo, append(r.byShortPath[short], repo)
		}
	}
	repo.parts = append([]*part{{Source: source, lenders: lenders}}, repo.parts...)
}

// Has reports whether a source was added under this name.
func (r *Registry) Has(name string) bool {
	r.mu.RLock()
	defer r.mu.RUnlock()
	return r.byName[name] != nil
}

func shortPath(name string) (path string, hasRegistry bool) {
	_, path, _ = strings.Cut(name, "/")
	return path, reference.StartsWithRegistry(name)
}

// find returns the repository for a name in a request. namespace is the registry that containerd would have asked without a mirror.
func (r *Registry) find(name, namespace string) (repository, error) {
	r.mu.RLock()
	defer r.mu.RUnlock()
	repo := cmp.Or(r.byName[name], r.byFullPath[name])
	if namespace != "" {
		repo = cmp.Or(r.byName[reference.CanonicalName(namespace+"/"+name)], r.byFullPath[name])
	}
	if repo != nil {
		return *repo, nil
	}
	switch sharing := r.byShortPath[name]; {
	case namespace != "": // the same path in another registry is another image
		return repository{}, fault.NotFound.Errorf("there is no repository %s from %s here", name, namespace)
	case len(sharing) == 0:
		return repository{}, fault.NotFound.Errorf("there is no repository %s here", name)
	case len(sharing) > 1:
		return repository{}, fault.NotFound.Errorf("several registries have %s; ask for %s", name, strings.Join(fullPaths(sharing), " or "))
	default:
		return *sharing[0], nil
	}
}

func fullPaths(repositories []*repository) (paths []string) {
	for _, repo := range repositories {
		paths = append(paths, reference.AsPath(repo.name))
	}
	return paths
}

// Listed is a repository in the catalog.
type Listed struct {
	// Name is the shortest that leads to it.
	Name string
	// Origin is its name with its registry, if it has one. IsShared says that another repository has the same path.
	Origin   string
	IsShared bool
}

// Catalog returns each repository once, sorted by name.
func (r *Registry) Catalog() []Listed {
	r.mu.RLock()
	defer r.mu.RUnlock()
	var catalog []Listed
	for name := range r.byName {
		switch short, hasRegistry := shortPath(name); {
		case !hasRegistry:
			catalog = append(catalog, Listed{Name: name})
		case len(r.byShortPath[short]) > 1 || r.byName[short] != nil || r.byFullPath[short] != nil:
			catalog = append(catalog, Listed{reference.AsPath(name), name, true})
		default:
			catalog = append(catalog, Listed{Name: short, Origin: name})
		}
	}
	slices.SortFunc(catalog, func(a, b Listed) int { return strings.Compare(a.Name, b.Name) })
	return catalog
}
