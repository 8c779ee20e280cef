package artifact

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"maps"
	"path"
	"slices"
	"strings"

	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/files"
	"github.com/affix-oci/affix/internal/kind"
	"github.com/affix-oci/affix/internal/notice"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/store"
	"github.com/affix-oci/affix/internal/textfile"
)

// typedLayer is a layer with what it was found to hold.
type typedLayer struct {
	store.Blob
	content kind.Content
}

// Recognise takes the type from the content of the layers, which loader has made of args.
// Each Sigstore bundle becomes a request of its own, because cosign reads one bundle from
// a referrer. Other files stay together and must be alike. What the user gave is kept.
func (r Request) Recognise(ctx context.Context, loader *files.Loader, args []files.Argument) ([]Request, error) {
	if len(r.Layers) == 0 {
		return nil, fault.Usage.Errorf("%w, as there is no file", kind.ErrUnknown)
	}
	var layers []typedLayer
	for i, blob := range r.Layers {
		found, err := typedLayers(ctx, loader, blob)
		if err != nil {
			return nil, fmt.Errorf("%s: %w", oci.Title(blob.Descriptor), err)
		}
		for _, layer := range found {
			layer.MediaType = cmp.Or(args[i].MediaType, layer.content.LayerType)
			layers = append(layers, layer)
		}
	}
	if !slices.ContainsFunc(layers, func(l typedLayer) bool { return !kind.IsBundle(l.content.Type) }) {
		var requests []Request
		for _, layer := range layers {
			requests = append(requests, r.withLayers(ctx, layer))
		}
		return requests, nil
	}
	first := layers[0]
	for _, other := range layers[1:] {
		if other.content != first.content {
			return nil, fault.Usage.Errorf("%w: %s is %s, and %s is %s", kind.ErrUnknown,
				oci.Title(first.Descriptor), first.content, oci.Title(other.Descriptor), other.content)
		}
	}
	return []Request{r.withLayers(ctx, layers...)}, nil
}

// withLayers returns r for these layers, which are alike, and says what type it chose.
func (r Request) withLayers(ctx context.Context, layers ...typedLayer) Request {
	content := layers[0].content
	annotations := content.Annotations()
	maps.Copy(annotations, r.Annotations)
	r.Type, r.Annotations, r.Layers = content.Type, annotations, nil
	for _, layer := range layers {
		r.Layers = append(r.Layers, layer.Blob)
	}
	notice.Infof(ctx, "recognised %s; the artifact type is %s", content, r.Type)
	return r
}

// typedLayers returns blob as it is, or a layer for each bundle if it holds several.
func typedLayers(ctx context.Context, loader *files.Loader, blob store.Blob) ([]typedLayer, error) {
	parts, err := recognise(ctx, blob)
	if err != nil {
		return nil, err
	}
	if len(parts) == 1 {
		return []typedLayer{{blob, parts[0].Content}}, nil
	}
	for i := 1; i < len(parts); i++ {
		if !kind.IsBundle(parts[i-1].Type) || !kind.IsBundle(parts[i].Type) {
			return nil, fault.Usage.Errorf("%w: it holds both %s and %s", kind.ErrUnknown, parts[i-1].Content, parts[i].Content)
		}
	}
	return split(ctx, loader, blob, parts)
}

// split copies each part into a layer. The parts of a.jsonl are named a.1.json, a.2.json and so on.
func split(ctx context.Context, loader *files.Loader, blob store.Blob, parts []kind.Part) ([]typedLayer, error) {
	file, err := blob.Open(ctx, 0, blob.Size)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	text, err := textfile.NewReader(file)
	if err != nil {
		return nil, err
	}
	title := oci.Title(blob.Descriptor)
	var layers []typedLayer
	var offset int64
	for i, part := range parts {
		if _, err := io.CopyN(io.Discard, text, part.Start-offset); err != nil {
			return nil, err
		}
		layer, err := loader.Spool(ctx, io.LimitReader(text, part.End-part.Start))
		if err != nil {
			return nil, err
		}
		offset = part.End
		layer.Annotations = maps.Clone(blob.Annotations)
		layer.Annotations[ocispec.AnnotationTitle] = fmt.Sprintf("%s.%d.json", strings.TrimSuffix(title, path.Ext(title)), i+1)
		layers = append(layers, typedLayer{layer, part.Content})
	}
	return layers, nil
}

// AdviseOnTypes gives a notice where the artifact type that the user chose will mislead other tools.
func (r Request) AdviseOnTypes(ctx context.Context, args []files.Argument) {
	if !kind.IsRecognised(r.Type) {
		return
	}
	bundles := 0
	for i, blob := range r.Layers {
		parts, err := recognise(ctx, blob)
		if err != nil {
			continue // the upload reports a file that cannot be read
		}
		content := parts[0].Content
		if args[i].MediaType == "" {
			notice.Infof(ctx, "%s is stored with the media type of a tar archive, as oras does, and tools such as cosign and Trivy reject that; give it as %s:%s, or leave out --artifact-type",
				args[i].Path, args[i].Path, content.LayerType)
		}
		if content.Type != content.LayerType && content.Type != r.Type {
			notice.Infof(ctx, "%s is %s, which --require vex finds only with the artifact type %s", args[i].Path, content, content.Type)
		}
		if kind.IsBundle(content.Type) {
			bundles += len(parts)
		}
	}
	if bundles > 1 {
		notice.Infof(ctx, "cosign cannot read %d bundles from one referrer; leave out --artifact-type to get a referrer for each", bundles)
	}
}

func recognise(ctx context.Context, blob store.Blob) ([]kind.Part, error) {
	file, err := blob.Open(ctx, 0, blob.Size)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	return kind.Recognise(file)
}
