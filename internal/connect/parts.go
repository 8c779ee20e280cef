package connect

import (
	"cmp"
	"context"
	"slices"
	"strings"

	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/notice"
	"github.com/affix-oci/affix/internal/reference"
	"github.com/affix-oci/affix/internal/store"
	"github.com/affix-oci/affix/internal/store/layout"
)

// narrow returns the repository of l that ref names, or else l. A layout that another
// tool wrote is narrowed only for a reference to a whole repository.
func narrow(ctx context.Context, l *layout.Layout, ref reference.Reference) (store.Store, error) {
	if ref.Within == "" && ref.Digest != "" && l.IsBundle() {
		return narrowToDigest(ctx, l, ref)
	}
	isWhole := ref.Name() == ""
	if ref.Within == "" || !isWhole && !l.IsBundle() {
		return l, nil
	}
	repositories, err := l.Repositories()
	switch {
	case slices.Contains(repositories, ref.Within):
		return l.Narrow(ref.Within), nil
	case err == nil && !isWhole && ref.Digest == "":
		return l, nil // the name is not found there either, unless someone has added it
	case err == nil:
		err = fault.NotFound.Errorf("the layout %s has no repository %s; affix repo ls --oci-layout %[1]s lists them", ref.Layout, ref.Within)
	}
	_ = l.Close()
	return nil, err
}

// narrowForWriting returns the repository of a bundle that ref names, or else l.
func (o *Opener) narrowForWriting(ctx context.Context, l *layout.Layout, ref reference.Reference, access store.Access) (store.Store, error) {
	switch isBundle := l.IsBundle(); {
	case isBundle && ref.Within != "" && access == store.Create:
		return l.Narrow(ref.Within), nil
	case isBundle && ref.Within != "":
		return narrow(ctx, l, ref)
	case isBundle && access == store.Create:
		notice.Warnf(ctx, "%s is a bundle, and no repository is named, so restore and serve will leave the new tags out; name one with --oci-layout-path", ref.Layout)
	case ref.Within != "" && ref.Name() == "" && !o.IsDestination:
		_ = l.Close()
		return nil, fault.Usage.Errorf("one repository of this layout can only be read; for the whole layout write --oci-layout %s", ref.Layout)
	}
	return l, nil
}

// narrowToDigest returns the repository of a bundle that has a manifest. Only there do the tags of its attachments go by their own names.
func narrowToDigest(ctx context.Context, l *layout.Layout, ref reference.Reference) (store.Store, error) {
	repositories, err := l.Repositories()
	var holders []string
	for _, name := range repositories {
		has, failure := store.Exists(ctx, l.Repository(name), string(ref.Digest))
		if err = cmp.Or(err, failure); has {
			holders = append(holders, name)
		}
	}
	switch {
	case err != nil:
		_ = l.Close()
		return nil, err
	case len(holders) == 1:
		return l.Narrow(holders[0]), nil
	case len(holders) > 1:
		notice.Warnf(ctx, "%s has this digest in %s, so its cosign tags are not looked for; name one, as in --oci-layout-path %[1]s %[3]s@%[4]s",
			ref.Layout, strings.Join(holders, " and "), holders[0], ref.Digest)
	}
	return l, nil
}

// Part is one repository of a store.
type Part struct {
	store.Store
	// Repository is its name in a bundle, and else empty.
	Repository string
}

// Prefix makes a tag of the part a name in the whole store.
func (p Part) Prefix() string {
	if p.Repository == "" {
		return ""
	}
	return p.Repository + ":"
}

// Parts returns each repository of a bundle. Any other store is its own only part.
func Parts(s store.Store) (parts []Part, _ error) {
	l, isLayout := s.(*layout.Layout)
	if !isLayout || !l.IsBundle() {
		return []Part{{Store: s}}, nil
	}
	repositories, err := l.Repositories()
	for _, name := range repositories {
		parts = append(parts, Part{l.Repository(name), name})
	}
	return parts, err
}
