package serve

import (
	"cmp"
	"context"
	"fmt"
	"path/filepath"
	"slices"
	"strings"

	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/notice"
	"github.com/affix-oci/affix/internal/reference"
	"github.com/affix-oci/affix/internal/store"
	"github.com/affix-oci/affix/internal/store/layout"
)

// File is a layout to serve. Name is empty unless the user has given it one.
type File struct {
	Name, Path string
	*layout.Layout
	// TagPinned gives a tag to each image that is saved by its digest.
	TagPinned bool
}

// NewRegistry returns the repositories of the files. It reads no layer.
func NewRegistry(ctx context.Context, files []File) (*Registry, error) {
	r := &Registry{}
	var earlier []store.BlobReader
	for i, f := range files {
		var lenders []store.BlobReader
		if f.Base() != nil {
			if err := f.checkBase(ctx, earlier, files[i+1:]); err != nil {
				return nil, err
			}
			lenders = earlier
		}
		if err := r.addFile(ctx, f, lenders); err != nil {
			return nil, fmt.Errorf("%s: %w", f.Path, err)
		}
		earlier = append([]store.BlobReader{f.Layout}, earlier...)
	}
	for _, listed := range r.Catalog() {
		if short, _ := shortPath(listed.Origin); listed.IsShared {
			notice.Infof(ctx, "%s is not the only %s, so it is served as %s, and with ?ns=", listed.Origin, short, listed.Name)
		}
	}
	return r, nil
}

// checkBase fails unless the earlier files have every blob that a delta leaves out.
func (f File) checkBase(ctx context.Context, earlier []store.BlobReader, later []File) error {
	base := f.Base()
	// A delta may have the name of its base, in another directory.
	isBase := func(other File) bool {
		return filepath.Base(other.Path) == base.Name && filepath.Base(f.Path) != base.Name
	}
	if slices.ContainsFunc(later, isBase) {
		return fault.Usage.Errorf("%s is a delta, and its base %s must come before it, since a later file wins", f.Path, base.Name)
	}
	for d := range base.Blobs {
		failure := errUnknown
		for _, holder := range earlier {
			_, err := holder.StatBlob(ctx, d)
			if failure = worse(failure, err); err == nil {
				failure = nil
				break
			}
		}
		if fault.NotFound.Matches(failure) {
			return fault.NotFound.Errorf("%s is a delta, and a blob that it leaves out is not found; name its base %s before it, and any base of that", f.Path, base.Name)
		}
		if failure != nil {
			return failure
		}
	}
	return nil
}

func (r *Registry) addFile(ctx context.Context, f File, lenders []store.BlobReader) error {
	repositories, err := f.Repositories()
	if err != nil {
		return err
	}
	if len(repositories) == 0 {
		return r.addPlain(ctx, f)
	}
	strays, err := f.Strays()
	switch {
	case err != nil:
		return err
	case f.Name != "" && len(strays) > 0 && !f.IsBundle():
		return r.addPlain(ctx, f)
	case f.Name != "" && len(repositories) > 1:
		return fault.Usage.Errorf("it holds %d repositories, so it cannot have the one name %s", len(repositories), f.Name)
	case len(strays) > 0:
		notice.Warnf(ctx, "leaving out of %s what has no repository in its name: %s", f.Path, strings.Join(strays, ", "))
	}
	for _, name := range repositories {
		repository, err := f.source(ctx, name)
		if err = cmp.Or(err, warnOfOtherNames(ctx, repository, f.Path)); err != nil {
			return err
		}
		r.Add(cmp.Or(f.Name, name), repository, lenders...)
	}
	return nil
}

// warnOfOtherNames tells of whole names, and of a tag that several images share.
func warnOfOtherNames(ctx context.Context, s store.TagLister, path string) error {
	names, err := s.Tags(ctx, "")
	if others := slices.DeleteFunc(names, isTag); len(others) > 0 {
		notice.Warnf(ctx, "these names in %s are no tags or are not unique, so their images are served only by digest: %s", path, strings.Join(others, ", "))
	}
	return err
}

// addPlain serves a whole layout as one repository.
func (r *Registry) addPlain(ctx context.Context, f File) error {
	name := cmp.Or(f.Name, NameOf(f.Path))
	if name == "" {
		return fault.Usage.Errorf("its name is not that of a repository; give it one, as in app=%s", f.Path)
	}
	if r.Has(name) && f.Name == "" {
		notice.Warnf(ctx, "several files are served as %s, and the tags of a later one win; NAME=PATH keeps them apart", name)
	}
	r.Add(name, f.Layout)
	return warnOfOtherNames(ctx, f, f.Path)
}

// NameOf returns the repository that a plain layout is served as, or "" if its path gives none.
func NameOf(path string) string {
	name := strings.ToLower(layout.BaseName(path))
	for _, spelling := range []string{name, reference.AsComponent(name)} {
		if reference.IsRepository(spelling) {
			return spelling
		}
	}
	return ""
}
