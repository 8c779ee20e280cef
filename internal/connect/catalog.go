package connect

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/affix-oci/affix/internal/budget"
	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/notice"
	"github.com/affix-oci/affix/internal/parallel"
	"github.com/affix-oci/affix/internal/progress"
	"github.com/affix-oci/affix/internal/reference"
	"github.com/affix-oci/affix/internal/store"
	"github.com/affix-oci/affix/internal/store/registry/client"
)

// Below returns the repositories below a prefix, at any depth. It reads the catalog of each registry once.
func (o *Opener) Below(ctx context.Context, prefix reference.Reference) (refs []reference.Reference, _ error) {
	names, err := o.catalogs.Get(prefix.Registry, func() ([]string, error) {
		c, err := o.Registries.Client(ctx, prefix)
		if err != nil {
			return nil, err
		}
		return c.Repositories(ctx, "")
	})
	if fault.NotFound.Matches(err) || fault.Unsupported.Matches(err) {
		return nil, fault.Unsupported.Errorf("the registry has no catalog, so name each repository; sync also takes a list of them with --config: %w", err)
	}
	for _, name := range names {
		ref := prefix
		ref.Repository = name
		switch _, isBelow := prefix.PathTo(ref); {
		case !isBelow:
		case !reference.IsRepository(name):
			notice.Warnf(ctx, "leaving out %q, which the catalog lists and is no repository name", name)
		default:
			refs = append(refs, ref)
		}
	}
	return refs, err
}

// Repository is one that the user has named, or that a name ending in /* stands for.
type Repository struct {
	reference.Reference
	// InCatalog says that it may be missing, since a catalog goes on listing a repository that was emptied.
	InCatalog bool
}

// IsWildcard reports whether a name stands for all repositories below it.
func IsWildcard(text string) bool { return strings.HasSuffix(text, "/*") }

// Expand reads a name with parse, unless it ends in /*.
func (o *Opener) Expand(ctx context.Context, text string, parse func(string) (reference.Reference, error)) (all []Repository, _ error) {
	prefix := strings.TrimSuffix(text, "/*")
	switch isLayout := o.IsLayout || o.LayoutPath != ""; {
	case isLayout && IsWildcard(text):
		return nil, fault.Usage.Errorf("only a registry has a catalog; name each layout, or a whole bundle")
	case !isLayout && strings.Contains(prefix, "*"):
		return nil, fault.Usage.Errorf("a * can only end a name, as in HOST/team/*")
	case !IsWildcard(text):
		ref, err := parse(text)
		return []Repository{{Reference: ref}}, err
	}
	ref, err := reference.ParsePrefix(prefix)
	if err != nil {
		return nil, err
	}
	refs, err := o.Below(ctx, ref)
	for _, ref := range refs {
		all = append(all, Repository{ref, true})
	}
	if err == nil && len(all) == 0 {
		err = reference.ErrNoneBelow
	}
	return all, err
}

// repositoriesAtOnce hides the round trips of small repositories behind each other.
const repositoriesAtOnce = 64

// Visit opens the repositories side by side, and calls visit with the position and the store of each.
// One that fails does not stop the others. counted may be nil.
func (o *Opener) Visit(ctx context.Context, all []Repository, access store.Access, counted func(progress.Count), visit func(context.Context, int, store.Store) error) error {
	errs, tally := make([]error, len(all)), progress.Tally{Counted: counted}
	tally.Add(len(all), 0)
	err := parallel.Limited(ctx, min(repositoriesAtOnce, budget.From(ctx).Stores()), parallel.Indexes(len(all)), func(ctx context.Context, i int) error {
		defer tally.Add(0, 1)
		s, err := o.Open(ctx, all[i].Reference, access)
		if err == nil {
			defer s.Close()
			err = visit(ctx, i, s)
		}
		if all[i].InCatalog && s != nil && fault.NotFound.Matches(err) {
			if _, err := s.Tags(ctx, ""); IsEmptied(ctx, all[i].Reference, err) {
				return nil
			}
		}
		if errs[i] = err; err != nil && (len(all) > 1 || all[i].InCatalog) {
			errs[i] = fmt.Errorf("%s: %w", all[i].Path(), err)
		}
		return nil
	})
	return cmp.Or(err, errors.Join(errs...))
}

// IsEmptied reports whether the failure to list the tags of a repository in the catalog says that it is empty.
// It then warns, since some registries answer so to a user who may not read it. A 404 without a code may be from a proxy.
func IsEmptied(ctx context.Context, ref reference.Reference, listErr error) bool {
	if !client.Refusal(listErr).HasCode("NAME_UNKNOWN", "NOT_FOUND") {
		return false
	}
	notice.Warnf(ctx, "leaving out %s, which the catalog lists: it is empty, or the registry hides it from you", ref.Path())
	return true
}
