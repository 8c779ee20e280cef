package connect

import (
	"context"
	"strings"

	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/reference"
)

// Repositories lists the repositories in the registry of ref.
func (o *Opener) Repositories(ctx context.Context, ref reference.Reference) ([]string, error) {
	c, err := o.Registries.Client(ctx, ref)
	if err != nil {
		return nil, err
	}
	return c.Repositories(ctx, "")
}

// ExpandRepositories is ParseRepository for a name that may end in /*, which stands for all repositories below it.
func (o *Opener) ExpandRepositories(ctx context.Context, text string) (refs []reference.Reference, isWildcard bool, err error) {
	prefix, isWildcard := strings.CutSuffix(text, "/*")
	switch {
	case strings.Contains(prefix, "*"):
		return nil, false, fault.Usage.Errorf("a * can only end a name, as in HOST/team/*")
	case !isWildcard:
		ref, err := o.ParseRepository(text)
		return []reference.Reference{ref}, false, err
	case o.IsLayout || o.LayoutPath != "":
		return nil, true, fault.Usage.Errorf("only a registry has a catalog; name each layout")
	}
	ref, err := reference.ParsePrefix(prefix)
	if err != nil {
		return nil, true, err
	}
	names, err := o.Repositories(ctx, ref)
	if fault.NotFound.Matches(err) || fault.Unsupported.Matches(err) {
		return nil, true, fault.Unsupported.Errorf("the registry has no catalog, so name each repository: %w", err)
	}
	for _, name := range names {
		if reference.IsRepository(name) && (ref.Repository == "" || strings.HasPrefix(name, ref.Repository+"/")) {
			below := ref
			below.Repository = name
			refs = append(refs, below)
		}
	}
	if err == nil && len(refs) == 0 {
		err = fault.NotFound.Errorf("the catalog has no repository below it")
	}
	return refs, true, err
}
