package reference

import (
	"strings"

	"oras.land/oras-go/v2/registry"

	"github.com/affix-oci/affix/internal/fault"
)

// IsRepository reports whether name can be a repository in a registry.
func IsRepository(name string) bool {
	return registry.Reference{Repository: name}.ValidateRepository() == nil
}

// ParsePrefix reads registry[/namespace], for all repositories below it.
func ParsePrefix(text string) (Reference, error) {
	ref, err := ParseHost(text)
	ref.Repository = strings.ToLower(ref.Repository)
	if err == nil && ref.Repository != "" && !IsRepository(ref.Repository) {
		err = fault.Usage.Errorf("invalid namespace %q: use letters and digits, joined by '.', '_', '-' or '/'", ref.Repository)
	}
	return ref, err
}

// ErrNoneBelow reports a prefix that a catalog has nothing for.
var ErrNoneBelow = fault.NotFound.Errorf("the catalog has no repository below it")

// PathTo returns the rest of a repository's name, if it is below the prefix r.
func (r Reference) PathTo(repository Reference) (rest string, isBelow bool) {
	rest, isBelow = strings.CutPrefix(repository.Repository, strings.TrimPrefix(r.Repository+"/", "/"))
	return rest, isBelow && repository.Layout == "" && repository.Registry == r.Registry
}
