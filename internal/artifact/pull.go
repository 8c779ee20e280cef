package artifact

import (
	"cmp"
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

	"github.com/affix-oci/affix/internal/attachment"
	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/files"
	"github.com/affix-oci/affix/internal/graph"
	"github.com/affix-oci/affix/internal/notice"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/progress"
	"github.com/affix-oci/affix/internal/store"
)

// Errors for a selection that matches too much.
var (
	ErrSeveralReferrers = fault.Usage.Errorf("several referrers match")
	ErrSeveralFiles     = fault.Usage.Errorf("the output takes only one file")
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
	// MediaTypes narrows the layers to those of these types, titled or not.
	MediaTypes []string
	// Untitled takes the layers without a title too.
	Untitled bool
	// Predicate saves the predicate of a statement, an envelope or a bundle in its place.
	Predicate bool
	// Config, if it has a path, saves the config, provided it has the media type if one is given.
	Config files.Argument
	// Stream, if set, gets the one chosen file, and nothing is saved.
	Stream io.Writer
	// File, if set, is where the one chosen file is saved, as it is stored.
	File string
	Save files.SaveOptions
}

func (o PullOptions) wantsOne() bool { return o.Stream != nil || o.File != "" }

func (o PullOptions) narrows() bool { return len(o.Names)+len(o.MediaTypes) > 0 }

// Pulled is the outcome of Pull.
type Pulled struct {
	// Root is the manifest that was pulled; for all referrers, their subject.
	Root      oci.Descriptor
	Referrers []oci.Descriptor
	Files     []files.File
	// SkippedUntitled says that some layers were not pulled because they have no title.
	SkippedUntitled bool
}

type puller struct {
	store   store.Source
	opts    PullOptions
	pulled  Pulled
	visited []*oci.Manifest
	skipped []oci.Descriptor
	offered []oci.Descriptor // all layers, for an error
	matched map[string]bool
	taken   map[string]digest.Digest
	// subject is what the manifest that is being added is attached to, if anything.
	subject digest.Digest
	// wrapped holds the files that may be statements, by their name.
	wrapped map[string]wrapping
}

// Pull saves the files of what reference names, or of its chosen referrers.
func Pull(ctx context.Context, s store.Source, reference string, opts PullOptions) (Pulled, error) {
	p := &puller{store: s, opts: opts, matched: map[string]bool{}, taken: map[string]digest.Digest{}, wrapped: map[string]wrapping{}}
	if err := p.gather(ctx, reference); err != nil {
		return Pulled{}, err
	}
	if len(opts.Names) == 0 { // one that is asked for by name has to be there
		p.pulled.Files = slices.DeleteFunc(p.pulled.Files, func(f files.File) bool { return store.LeaveOutForeign(ctx, s, f.Descriptor) })
	}
	if err := p.checkChoice(); err != nil {
		return Pulled{}, err
	}
	if opts.Predicate {
		scratch, err := p.openPredicates(ctx)
		if err != nil {
			return Pulled{}, err
		}
		defer scratch.Close()
	} else {
		p.pointToPredicates(ctx)
	}
	report := opts.Save.Progress
	if opts.Stream != nil {
		return p.pulled, files.WriteTo(ctx, p.pulled.Files[0].Blob, opts.Stream, report)
	}
	for _, m := range p.visited {
		report.Report(oci.Plain(m.Descriptor), progress.Queued, progress.Started, progress.Processing)
		report.Moved(oci.Plain(m.Descriptor), m.Size)
	}
	for _, desc := range oci.Unique(p.skipped) {
		p.pulled.SkippedUntitled = opts.File == ""
		report.Report(desc, progress.Skipped)
	}
	if err := p.save(ctx); err != nil {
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
		if link, ok := attachment.ByTagLink(reference, root.Descriptor); ok {
			p.subject = link.Subject
		}
		return p.add(ctx, root, "", p.opts.wantsOne() || p.opts.Predicate)
	}
	subject, err := p.findSubject(ctx, reference)
	if err != nil {
		return err
	}
	p.subject = subject.Digest
	found, err := graph.AttachedTo(ctx, p.store, subject, p.opts.Selector)
	if err == nil {
		p.opts.Selector.WarnUnmatched(ctx)
	}
	switch {
	case err != nil:
		return err
	case len(found) == 0 && oci.IsIndexType(subject.MediaType):
		return fault.NotFound.Errorf("no referrer of the index %s matches; if it is attached to a platform, add --platform", subject.Digest)
	case len(found) == 0:
		return fault.NotFound.Errorf("no referrer of %s matches", subject.Digest)
	case len(found) > 1 && !p.opts.AllReferrers:
		return fmt.Errorf("%w:\n%s", ErrSeveralReferrers, describeAll(found))
	case !p.opts.AllReferrers:
		p.pulled.Root = found[0].Manifest.Descriptor
		return p.add(ctx, p.narrow(found[0]), "", true)
	}
	p.pulled.Root = subject.Descriptor
	for _, a := range found {
		p.pulled.Referrers = append(p.pulled.Referrers, a.Manifest.Entry())
		if err := p.add(ctx, p.narrow(a), a.Digest.Algorithm().String()+"-"+a.Digest.Encoded(), true); err != nil {
			return err
		}
	}
	return nil
}

// findSubject does not look for a digest, since its attachments can be there without it.
func (p *puller) findSubject(ctx context.Context, reference string) (graph.Root, error) {
	if d, byDigest := oci.AsDigest(reference); byDigest && p.opts.Platform == nil {
		return graph.Root{Descriptor: oci.Descriptor{Digest: d}}, nil
	}
	return graph.ResolveRoot(ctx, p.store, reference, graph.OnePlatform(p.opts.Platform))
}

func describeAll(found []graph.Attachment) string {
	lines := make([]string, len(found))
	for i, a := range found {
		date := "undated"
		if created, dated := a.Manifest.Created(); dated {
			date = created.Format(time.RFC3339)
		}
		lines[i] = fmt.Sprintf("  %s  %s  %q", a.Digest, date, a.Type())
	}
	return strings.Join(lines, "\n")
}

// add gathers the files of root into folder. With orUntitled, it takes the untitled layers of a
// manifest in which no layer has a title, as is usual for a signature.
func (p *puller) add(ctx context.Context, root *oci.Manifest, folder string, orUntitled bool) error {
	manifests, err := graph.Contents(ctx, p.store, root, p.opts.IncludeSubject)
	if err != nil {
		return err
	}
	configWanted := p.opts.Config.Path != ""
	for _, m := range manifests {
		p.visited = append(p.visited, m)
		untitled := p.opts.Untitled || orUntitled && !slices.ContainsFunc(m.Layers, func(l oci.Descriptor) bool { return files.Name(l) != "" })
		first := len(p.pulled.Files)
		for _, layer := range m.Layers {
			if err := p.consider(layer, folder, untitled); err != nil {
				return err
			}
		}
		p.noteWrapping(m, m == manifests[0], p.pulled.Files[first:])
		switch {
		case m.Config == nil:
		case configWanted && (p.opts.Config.MediaType == "" || p.opts.Config.MediaType == m.Config.MediaType):
			config := oci.Plain(*m.Config)
			config.Annotations = map[string]string{ocispec.AnnotationTitle: p.opts.Config.Path}
			configWanted, err = false, p.take(config, folder, p.opts.Config.Path)
		case oci.Title(*m.Config) != "":
			err = p.consider(*m.Config, folder, false)
		case !untitled && !p.opts.narrows() && !isEmptyConfig(*m.Config) && !slices.ContainsFunc(m.Layers, isModelFile):
			p.skipped = append(p.skipped, *m.Config)
		}
		if err != nil {
			return err
		}
	}
	if configWanted {
		notice.Warnf(ctx, "%s is not written, as %s has no such config", p.opts.Config.Path, root.Digest)
	}
	return nil
}

// isModelFile reports whether a layer belongs to a ModelPack. Its config is metadata, and need not be reported as skipped.
func isModelFile(layer oci.Descriptor) bool { return files.Name(layer) != oci.Title(layer) }

// isEmptyConfig reports whether a config is {}. In a 1.0 manifest, it has the type of the artifact.
func isEmptyConfig(config oci.Descriptor) bool {
	return config.Digest == ocispec.DescriptorEmptyJSON.Digest || isPlaceholder(config)
}

func isPlaceholder(desc oci.Descriptor) bool {
	return oci.Title(desc) == "" && desc.MediaType == ocispec.MediaTypeEmptyJSON
}

func (p *puller) consider(layer oci.Descriptor, folder string, untitled bool) error {
	if isPlaceholder(layer) {
		return nil
	}
	p.offered = append(p.offered, layer)
	name := layerName(layer)
	if !p.opts.narrows() {
		if files.Name(layer) == "" && !untitled {
			p.skipped = append(p.skipped, layer)
			return nil
		}
		return p.take(layer, folder, name)
	}
	if len(p.opts.MediaTypes) > 0 && !slices.ContainsFunc(p.opts.MediaTypes, func(t string) bool { return strings.EqualFold(t, layer.MediaType) }) {
		return nil
	}
	wanted := len(p.opts.Names) == 0
	for _, asked := range p.opts.Names {
		if asked == string(layer.Digest) || files.CleanName(asked) == files.CleanName(name) {
			wanted, p.matched[asked] = true, true
		}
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

// layerName is the name that the layer carries, or else its digest with an extension that fits its media type.
func layerName(layer oci.Descriptor) string {
	if name := files.Name(layer); name != "" {
		return name
	}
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

// checkChoice fails if something that was asked for is not there, or is more than the output takes.
func (p *puller) checkChoice() error {
	for _, mediaType := range p.opts.MediaTypes {
		if !slices.ContainsFunc(p.offered, func(l oci.Descriptor) bool { return strings.EqualFold(mediaType, l.MediaType) }) {
			return fault.NotFound.Errorf("there is no layer of type %q; the artifact has: %s", mediaType, p.offers())
		}
	}
	for _, name := range p.opts.Names {
		if !p.matched[name] {
			return fault.NotFound.Errorf("there is no file %q; the artifact has: %s", name, p.offers())
		}
	}
	switch {
	case !p.opts.wantsOne() || len(p.pulled.Files) == 1:
		return nil
	case len(p.pulled.Files) == 0:
		return fault.NotFound.Errorf("the artifact has no file")
	}
	return fmt.Errorf("%w, but the artifact has: %s", ErrSeveralFiles, p.offers())
}

func (p *puller) offers() string {
	var offers []string
	for _, layer := range p.offered {
		offer := fmt.Sprintf("%q", layerName(layer))
		if len(p.opts.MediaTypes) > 0 || files.Name(layer) == "" {
			offer += " (" + layer.MediaType + ")"
		}
		offers = append(offers, offer)
	}
	return cmp.Or(strings.Join(offers, ", "), "nothing")
}

func (p *puller) save(ctx context.Context) (err error) {
	if p.opts.File == "" {
		return files.Save(ctx, p.pulled.Files, p.opts.Save)
	}
	file := &p.pulled.Files[0]
	if file.Name, err = filepath.Abs(p.opts.File); err != nil {
		return err
	}
	return p.opts.Save.SaveAs(ctx, file.Blob, p.opts.File)
}
