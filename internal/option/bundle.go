package option

import (
	"context"
	"slices"
	"strings"

	"github.com/affix-oci/affix/internal/bundle"
	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/reference"
	"github.com/affix-oci/affix/internal/store"
	"github.com/affix-oci/affix/internal/store/layout"
)

// ParseDestinations reads where the repositories of a bundle go. Each text is a
// repository with any number of tags, a prefix that ends in /*, or a registry alone.
func (t *Target) ParseDestinations(texts []string) (destinations []bundle.Destination, err error) {
	for _, text := range texts {
		var d bundle.Destination
		switch end := t.end(text); {
		case strings.Contains(end.text, "*"):
			d.IsPrefix = true
			d.Reference, err = end.parse()
		case !end.isLayout && isRegistryAlone(text):
			d.IsPrefix = true
			d.Reference, err = reference.ParsePrefix(text)
		default:
			d.Reference, err = t.Parse(text)
		}
		if err == nil && d.Digest != "" {
			err = fault.Usage.Errorf("%q has a digest, and a restore takes tags; use affix copy", text)
		}
		if err != nil {
			return nil, err
		}
		destinations = append(destinations, d)
	}
	return destinations, nil
}

func isRegistryAlone(text string) bool {
	ref, err := reference.ParseHost(text)
	return err == nil && ref.Repository == "" && !reference.LooksLikePath(text) && reference.StartsWithRegistry(ref.Registry+"/")
}

// Route returns the way from source to target if source is a layout of several
// repositories, such as a bundle. For any other source it returns nil.
func (r *Rules) Route(ctx context.Context, from, to *Target, source, target string) (*bundle.Restore, error) {
	end := from.end(source)
	end.text = strings.TrimSuffix(end.text, "/*")
	ref, err := end.parse()
	destinations, targetErr := to.ParseDestinations([]string{target})
	if !end.isLayout || err != nil || targetErr != nil || len(destinations[0].Tags) > 0 || from.HasReferrersRepo() {
		return nil, nil // Pair says what is wrong
	}
	l, err := from.openLayout(ctx, ref.Layout, store.Read)
	if err != nil && destinations[0].IsPrefix {
		return nil, err
	}
	if err != nil {
		return nil, nil // the sync reports it as a repository that failed
	}
	routing := bundle.Routing{Destinations: destinations}
	if !routing.Applies(l) {
		from.openedLayout = l
		return nil, nil
	}
	if from.layoutPath != "" {
		routing.Only, _, _ = reference.SplitFullName(source)
	}
	var restore *bundle.Restore
	if routing.Rules, err = r.value(); err == nil {
		restore, err = routing.Route(ctx, l, to)
	}
	if err != nil {
		_ = l.Close()
	}
	return restore, err
}

// narrow returns the repository of l that ref names, or else l. A layout that another
// tool wrote is narrowed only for a reference to a whole repository.
func narrow(l *layout.Layout, ref reference.Reference) (store.Store, error) {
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

// Part is one repository of a store.
type Part struct {
	store.Store
	// Prefix makes a tag of the part a name in the whole store.
	Prefix string
}

// Parts returns each repository of a bundle. Any other store is its own only part.
func Parts(s store.Store) (parts []Part, _ error) {
	l, isLayout := s.(*layout.Layout)
	if !isLayout || !l.IsBundle() {
		return []Part{{Store: s}}, nil
	}
	repositories, err := l.Repositories()
	for _, name := range repositories {
		parts = append(parts, Part{l.Repository(name), name + ":"})
	}
	return parts, err
}
