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
