package artifact

import (
	"context"
	"fmt"
	"io"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/opencontainers/go-digest"
	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/files"
	"github.com/affix-oci/affix/internal/graph"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/progress"
	"github.com/affix-oci/affix/internal/store"
)

// Errors of a choice that is not narrow enough.
var (
	ErrSeveralReferrers = fault.Usage.Errorf("several referrers match")
	ErrSeveralFiles     = fault.Usage.Errorf("only one file can be written to standard output")
)

// PullOptions say what Pull takes and where it goes.
type PullOptions struct {
	Platform *ocispec.Platform
	// Selector, unless zero, pulls the matching referrer in place of its subject.
	Selector graph.Selector
	// AllReferrers pulls every matching referrer, each into a folder of its own.
	AllReferrers   bool
	IncludeSubject bool
	// Names narrows the layers to those with these names or digests.
	Names []string
	// Untitled takes the layers without a title too.
	Untitled bool
	// Config, if it has a path, saves the config, provided it has the media type if one is given.
	Config files.Argument
	// Stream, if set, gets the one chosen file, and nothing is saved.
	Stream io.Writer
	Save   files.SaveOptions
}

// Pulled is the outcome of Pull.
type Pulled struct {
	// Root is the manifest that was pulled; for all referrers, their subject.
	Root      oci.Descriptor
	Referrers []oci.Descriptor
	Files     []files.File
	// SkippedUntitled says that content was left behind for want of a name.
	SkippedUntitled bool
}

type puller struct {
	store   store.Store
	opts    PullOptions
	pulled  Pulled
	visited []*oci.Manifest
	skipped []oci.Descriptor
	offered []string // the names of all layers, for an error
	matched map[string]bool
	taken   map[string]digest.Digest
}

// Pull saves the files of what reference names, or of its chosen referrers.
func Pull(ctx context.Context, s store.Store, reference string, opts PullOptions) (Pulled, error) {
	p := &puller{store: s, opts: opts, matched: map[string]bool{}, taken: map[string]digest.Digest{}}
	if err := p.gather(ctx, reference); err != nil {
		return Pulled{}, err
	}
	for _, name := range opts.Names {
		if !p.matched[name] {
			return Pulled{}, fault.NotFound.Errorf("there is no file %q; there is: %s", name, strings.Join(p.offered, ", "))
		}
	}
	report := opts.Save.Progress
	if opts.Stream != nil {
		return p.pulled, p.stream(ctx)
	}
	for _, m := range p.visited {
		report.Report(oci.Plain(m.Descriptor), progress.Queued, progress.Started, progress.Processing)
		report.Moved(oci.Plain(m.Descriptor), m.Size)
	}
	for _, desc := range oci.Unique(p.skipped) {
		p.pulled.SkippedUntitled = true
		report.Report(desc, progress.Skipped)
	}
	if err := files.Save(ctx, p.pulled.Files, opts.Save); err != nil {
		return Pulled{}, err
	}
	for _, m := range slices.Backward(p.visited) {
		report.Report(oci.Plain(m.Descriptor), progress.Done)
	}
	return p.pulled, nil
}

func (p *puller) gather(ctx context.Context, reference string) error {
	if p.opts.Selector.IsZero() && !p.opts.AllReferrers {
		root, err := graph.Find(ctx, p.store, reference, p.opts.Platform)
		if err != nil {
			return err
		}
		p.pulled.Root = root.Descriptor
		return p.add(ctx, root, "", p.opts.Stream != nil)
	}
	subject := oci.Descriptor{Digest: digest.Digest(reference)} // which need not be there
	if _, byDigest := oci.AsDigest(reference); !byDigest || p.opts.Platform != nil {
		var err error
		if subject, err = graph.Resolve(ctx, p.store, reference, p.opts.Platform); err != nil {
			return err
		}
	}
	found, err := graph.Attachments(ctx, p.store, subject, p.opts.Selector)
	switch {
	case err != nil:
		return err
	case len(found) == 0:
		return fault.NotFound.Errorf("no referrer of %s matches", subject.Digest)
	case len(found) > 1 && !p.opts.AllReferrers:
		return fmt.Errorf("%w:\n%s", ErrSeveralReferrers, describeAll(found))
	case !p.opts.AllReferrers:
		p.pulled.Root = found[0].Descriptor
		return p.add(ctx, found[0].Manifest, "", true)
	}
	p.pulled.Root = subject
	for _, a := range found {
		p.pulled.Referrers = append(p.pulled.Referrers, a.Entry())
		if err := p.add(ctx, a.Manifest, a.Digest.Algorithm().String()+"-"+a.Digest.Encoded(), true); err != nil {
			return err
		}
	}
	return nil
}

func describeAll(found []graph.Attachment) string {
	lines := make([]string, len(found))
	for i, a := range found {
		date := "undated"
		if created, dated := a.Created(); dated {
			date = created.Format(time.RFC3339)
		}
		lines[i] = fmt.Sprintf("  %s  %s  %q", a.Digest, date, a.Type())
	}
	return strings.Join(lines, "\n")
}

// add gathers the files of root into folder. With orUntitled, a manifest
// without any title gives its untitled layers, as a signature's are.
func (p *puller) add(ctx context.Context, root *oci.Manifest, folder string, orUntitled bool) error {
	manifests, err := graph.Contents(ctx, p.store, root, p.opts.IncludeSubject)
	if err != nil {
		return err
	}
	configWanted := p.opts.Config.Path != ""
	for _, m := range manifests {
		p.visited = append(p.visited, m)
		untitled := p.opts.Untitled || orUntitled && !slices.ContainsFunc(m.Layers, func(l oci.Descriptor) bool { return oci.Title(l) != "" })
		for _, layer := range m.Layers {
			if err := p.consider(layer, folder, untitled); err != nil {
				return err
			}
		}
		switch {
		case m.Config == nil:
		case configWanted && (p.opts.Config.MediaType == "" || p.opts.Config.MediaType == m.Config.MediaType):
			config := oci.Plain(*m.Config)
			config.Annotations = map[string]string{ocispec.AnnotationTitle: p.opts.Config.Path}
			configWanted, err = false, p.take(config, folder, p.opts.Config.Path)
		case oci.Title(*m.Config) != "":
			err = p.consider(*m.Config, folder, false)
		case !untitled && len(p.opts.Names) == 0 && !isPlaceholder(*m.Config):
			p.skipped = append(p.skipped, *m.Config)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func isPlaceholder(desc oci.Descriptor) bool {
	return oci.Title(desc) == "" && desc.MediaType == ocispec.MediaTypeEmptyJSON
}

func (p *puller) consider(layer oci.Descriptor, folder string, untitled bool) error {
	if isPlaceholder(layer) {
		return nil
	}
	name := oci.Title(layer)
	wanted := name != "" || untitled
	if name == "" {
		name = untitledName(layer)
	}
	p.offered = append(p.offered, fmt.Sprintf("%q", name))
	if len(p.opts.Names) > 0 {
		wanted = false
		for _, asked := range p.opts.Names {
			if asked == string(layer.Digest) || files.CleanName(asked) == files.CleanName(name) {
				wanted, p.matched[asked] = true, true
			}
		}
	} else if !wanted {
		p.skipped = append(p.skipped, layer)
	}
	if !wanted {
		return nil
	}
	return p.take(layer, folder, name)
}

func (p *puller) take(desc oci.Descriptor, folder, name string) error {
	if folder != "" {
		if !filepath.IsLocal(filepath.FromSlash(name)) && !p.opts.Save.AllowOutside {
			return fmt.Errorf("the name %q: %w", name, files.ErrOutside)
		}
		name = path.Join(folder, name)
	}
	if p.taken[name] != desc.Digest {
		p.taken[name] = desc.Digest
		p.pulled.Files = append(p.pulled.Files, files.File{Blob: store.BlobIn(p.store, desc), Name: name})
	}
	return nil
}

// untitledName is the layer's digest with an extension that fits its media type.
func untitledName(layer oci.Descriptor) string {
	for _, kind := range [][2]string{
		{"tar+gzip", ".tar.gz"}, {"tar.gzip", ".tar.gz"}, {"tar+zstd", ".tar.zst"}, {"tar", ".tar"},
		{"gzip", ".gz"}, {"json", ".json"}, {"yaml", ".yaml"}, {"xml", ".xml"}, {"wasm", ".wasm"},
	} {
		if strings.HasSuffix(layer.MediaType, kind[0]) {
			return layer.Digest.Encoded() + kind[1]
		}
	}
	return layer.Digest.Encoded()
}

func (p *puller) stream(ctx context.Context) error {
	switch len(p.pulled.Files) {
	case 0:
		return fault.NotFound.Errorf("the artifact has no file")
	case 1:
		return files.WriteTo(ctx, p.pulled.Files[0].Blob, p.opts.Stream, p.opts.Save.Progress)
	}
	return fmt.Errorf("%w, and there is: %s", ErrSeveralFiles, strings.Join(p.offered, ", "))
}
