package bundle

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/imagelist"
	"github.com/affix-oci/affix/internal/notice"
	"github.com/affix-oci/affix/internal/reference"
)

// ParseList reads the images of a file: one reference on each line, Kubernetes objects, or a Compose file. The error names every bad line.
func ParseList(ctx context.Context, file string, data []byte, defaultRegistry string) ([]reference.Reference, error) {
	list, err := imagelist.ReadExact(data)
	if err != nil {
		return nil, fault.Usage.Wrap(err)
	}
	for _, doubt := range list.Doubts {
		notice.Warnf(ctx, "--list %s: line %d: %s", file, doubt.Line, doubt.Text)
	}
	var refs []reference.Reference
	var bad []error
	for _, entry := range list.Images {
		ref, err := parseEntry(entry, defaultRegistry)
		if err != nil {
			// Not wrapped, since the hints for arguments do not fit a line of a file.
			bad = append(bad, fmt.Errorf("line %d: %s", entry.Line, err.Error()))
		}
		refs = append(refs, ref)
	}
	if len(refs) == 0 {
		return nil, fault.Usage.Errorf("the list names no image")
	}
	return refs, fault.Usage.Wrap(errors.Join(bad...))
}

func parseEntry(entry imagelist.Entry, defaultRegistry string) (ref reference.Reference, err error) {
	text := entry.Text
	name := reference.Qualify(text, defaultRegistry)
	switch {
	case strings.Contains(text, "{{"), strings.Contains(text, "${"):
		return ref, fmt.Errorf("%.200q is not filled in; give the output of helm template or docker compose config", text)
	case len(strings.Fields(text)) > 1:
		return ref, errors.New("it has more than one word; write one reference on each line")
	case strings.HasSuffix(text, "/*"):
		return ref, errors.New("a list names each repository; give a name that ends in /* as an argument")
	case !reference.StartsWithRegistry(name):
		return ref, fmt.Errorf("%q has no registry; write it in full, or add --default-registry docker.io", text)
	}
	ref, err = reference.ParseRegistry(name)
	switch {
	case err != nil || ref.Name() != "":
	case entry.Origin == imagelist.InField && !strings.HasSuffix(text, ":"): // as a container runtime reads it
		ref.Tags = []string{"latest"}
	default:
		err = fmt.Errorf("%q has no tag or digest; write %s:latest if you mean that tag, or give the name as an argument for all tags", text, strings.TrimSuffix(text, ":"))
	}
	return ref, err
}
