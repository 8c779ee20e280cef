package bundle

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/opencontainers/go-digest"
	ocispec "github.com/opencontainers/image-spec/specs-go/v1"
	"github.com/sirupsen/logrus"

	"github.com/affix-oci/affix/internal/attachment"
	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/graph"
	"github.com/affix-oci/affix/internal/mirror"
	"github.com/affix-oci/affix/internal/parallel"
	"github.com/affix-oci/affix/internal/progress"
	"github.com/affix-oci/affix/internal/store"
	"github.com/affix-oci/affix/internal/transfer"
)

// Options say what a backup takes from each repository.
type Options struct {
	Filter    mirror.Filter
	Platforms []ocispec.Platform
	// Recursive brings attachments.
	Recursive bool
	// DigestTags takes the tags of attachments with a whole repository even without Recursive, as oras does.
	DigestTags bool
}

// Image is a manifest that a backup has found.
type Image struct {
	// Name is how it was asked for.
	Name
	// Saved is its digest in the backup. Picking platforms makes that another than in the source.
	Saved digest.Digest
	// Source is the digest that the name has in the source.
	Source digest.Digest
	// Attachments is known after CopyTo.
	Attachments int
}

// Found is the images of one repository. They are looked up, and not yet copied.
type Found struct {
	Images []Image

	from store.Store
	opts Options
	// selection has a root for each image, in their order.
	selection transfer.Selection
}

// Find looks up what a request names. It reports all names that fail in one error.
func Find(ctx context.Context, from store.Store, request *Request, opts Options) (*Found, error) {
	f := &Found{from: from, opts: opts}
	listed, err := f.listTags(ctx, request)
	if err != nil {
		return nil, failures{fmt.Errorf("%s: %w", request.Source.Path(), err)}
	}
	names := f.choose(request.Names, listed)
	if len(names) == 0 && !opts.Filter.IsZero() {
		logrus.Warnf("no tag of %s passes the filters", request.Source.Path())
	}
	type lookup struct {
		root graph.Root
		err  error
	}
	pick := graph.Pick{Platforms: opts.Platforms, AnyOf: true, Read: true}
	lookups, err := parallel.Map(ctx, names, func(ctx context.Context, name Name) (l lookup, _ error) {
		l.root, l.err = graph.ResolveRoot(ctx, from, cmp.Or(string(name.Digest), name.Tag), pick)
		return l, ctx.Err()
	})
	if err != nil {
		return nil, err
	}
	var failed failures
	for i, name := range names {
		l, text := lookups[i], name.In(request.Source.Path())
		switch {
		case errors.Is(l.err, graph.ErrNoPlatform) && !slices.Contains(request.Names, name):
			logrus.Infof("leaving out %s, which has none of the platforms", text)
		case l.err != nil:
			failed = append(failed, fmt.Errorf("%s: %w", text, l.err))
		default:
			if err := f.add(name, l.root, request); err != nil {
				failed = append(failed, err)
			}
		}
	}
	return f, failed.orNil()
}

// listTags returns the tags of a repository that was named without one. If nothing
// narrows it, all that it holds is selected at once, and no tags are returned.
func (f *Found) listTags(ctx context.Context, request *Request) (tags []string, err error) {
	if !request.AllTags {
		return nil, nil
	}
	if f.opts.Filter.IsZero() && len(f.opts.Platforms) == 0 {
		f.selection, err = transfer.Select(ctx, f.from, nil, !f.opts.Recursive && !f.opts.DigestTags)
		for _, root := range f.selection.Roots {
			f.Images = append(f.Images, Image{Name: Name{Tag: root.Tags[0]}, Saved: root.Digest, Source: root.Digest})
		}
		return nil, err
	}
	tags, err = f.from.Tags(ctx, "")
	if err == nil && len(tags) == 0 {
		err = fault.NotFound.Errorf("there are no tags")
	}
	return slices.DeleteFunc(tags, attachment.IsDigestTag), err
}

// choose returns the names that pass the filter. A digest without a tag always does.
func (f *Found) choose(asked []Name, listed []string) []Name {
	names, tags := slices.Clone(asked), map[string]bool{}
	for _, name := range asked {
		tags[name.Tag] = true
	}
	for _, tag := range listed {
		if !tags[tag] {
			names, tags[tag] = append(names, Name{Tag: tag}), true
		}
	}
	delete(tags, "")
	passes := map[string]bool{"": true}
	for _, tag := range f.opts.Filter.Apply(slices.Sorted(maps.Keys(tags))) {
		passes[tag] = true
	}
	return slices.DeleteFunc(names, func(name Name) bool { return !passes[name.Tag] })
}

// add notes an image. TAG@DIGEST replaces that tag of a whole repository, but may not contradict a tag that was named.
func (f *Found) add(name Name, root graph.Root, request *Request) error {
	source := root.Named()
	image, selected := Image{Name: name, Saved: root.Digest, Source: source}, transfer.Root{Root: root}
	at := -1
	if name.Tag != "" {
		selected.Tags = []string{name.Tag}
		at = slices.IndexFunc(f.Images, func(other Image) bool { return other.Tag == name.Tag })
	}
	switch {
	case at < 0:
		f.Images, f.selection.Roots = append(f.Images, image), append(f.selection.Roots, selected)
	case f.Images[at].Source != source && slices.Contains(request.Names, f.Images[at].Name):
		return fault.Usage.Errorf("%s is asked for with two digests: %s and %s", Name{Tag: name.Tag}.In(request.Source.Path()), f.Images[at].Source, source)
	default:
		f.Images[at], f.selection.Roots[at] = image, selected
	}
	return nil
}

// CopyTo copies the images, and notes how many attachments each has.
func (f *Found) CopyTo(ctx context.Context, to store.Target, report progress.Func) error {
	opts := transfer.Options{Recursive: f.opts.Recursive, Scrutiny: transfer.CheckBlobs, Progress: report}
	results, _, err := transfer.CopySelection(ctx, f.from, to, f.selection, opts)
	for i, result := range results {
		f.Images[i].Attachments = result.Attachments
	}
	return err
}

// failures is an error with a line for each image that failed.
type failures []error

func (f failures) orNil() error {
	if len(f) == 0 {
		return nil
	}
	return f
}

func (f failures) Error() string {
	if len(f) == 1 {
		return f[0].Error()
	}
	text := fmt.Sprintf("%d references failed, so nothing was saved:", len(f))
	for _, err := range f {
		text += "\n  " + err.Error()
	}
	return text
}

func (f failures) Unwrap() []error { return f }

// Kind is NotFound if any image is missing, and else that of the first failure.
func (f failures) Kind() fault.Kind {
	if slices.ContainsFunc(f, fault.NotFound.Matches) {
		return fault.NotFound
	}
	return fault.KindOf(f[0])
}
