package bundle

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/opencontainers/go-digest"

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
	if len(bad) > 0 {
		return nil, fault.Usage.Wrap(errors.Join(bad...))
	}
	dropSharedTags(ctx, refs, list.Images)
	return refs, nil
}

// dropSharedTags is for containers that pin one tag to different digests. A runtime pulls each by its digest, and a bundle has one image for a tag.
func dropSharedTags(ctx context.Context, refs []reference.Reference, entries []imagelist.Entry) {
	tagged := func(ref reference.Reference) string {
		return ref.Canonical().Path() + ":" + cmp.Or(ref.IgnoredTag, ref.Name())
	}
	last, isShared := map[string]digest.Digest{}, map[string]bool{}
	for _, ref := range refs {
		name := tagged(ref)
		if d, isKnown := last[name]; isKnown && d != ref.Digest {
			isShared[name] = true
		}
		last[name] = ref.Digest
	}
	for i, ref := range refs {
		if ref.IgnoredTag != "" && isShared[tagged(ref)] && entries[i].Origin == imagelist.InField {
			notice.Infof(ctx, "%s is given with different digests, or also without one; line %d is saved by its digest alone", tagged(ref), entries[i].Line)
			refs[i].IgnoredTag = ""
		}
	}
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
