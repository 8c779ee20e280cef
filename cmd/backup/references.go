package backup

import (
	"context"
	"fmt"
	"io"

	"github.com/affix-oci/affix/internal/bundle"
	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/files"
	"github.com/affix-oci/affix/internal/reference"
)

const maxListSize = 64 << 20

// references returns those of the arguments, and then those of the list.
func (o *options) references(ctx context.Context, stdin io.Reader, args []string) (refs []reference.Reference, err error) {
	o.inCatalog = map[string]bool{}
	named := map[string]bool{}
	for _, text := range args {
		if !o.target.IsLayout && o.target.LayoutPath == "" && o.defaultRegistry != "" {
			text = reference.Qualify(text, o.defaultRegistry)
		}
		repositories, err := o.target.Opener().Expand(ctx, text, o.target.ParseImages)
		if err != nil {
			return nil, err
		}
		for _, r := range repositories {
			refs, named[r.Path()] = append(refs, r.Reference), named[r.Path()] || !r.InCatalog
			if r.InCatalog || o.inCatalog[r.Path()] {
				o.inCatalog[r.Path()] = !named[r.Path()]
			}
		}
	}
	for _, path := range o.lists {
		listed, err := o.readList(ctx, stdin, path)
		if err != nil {
			return nil, err
		}
		refs = append(refs, listed...)
	}
	return refs, nil
}

func (o *options) readList(ctx context.Context, stdin io.Reader, path string) ([]reference.Reference, error) {
	switch path {
	case "":
		return nil, fault.Usage.Errorf("the path of --list is empty")
	case stream:
		if err := o.target.LeaveStdin("the list"); err != nil {
			return nil, err
		}
	}
	data, err := files.ReadSmall(path, stdin, maxListSize)
	if err != nil {
		return nil, err
	}
	listed, err := bundle.ParseList(ctx, path, data, o.defaultRegistry)
	if err != nil {
		return nil, fmt.Errorf("--list %s: %w", path, err)
	}
	return listed, nil
}
