package artifact

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"maps"

	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/files"
	"github.com/affix-oci/affix/internal/kind"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/store"
)

// Recognise takes the type from the content of the layers, which were made of
// args and must agree. The types and annotations that the user gave stay.
func (r *Request) Recognise(ctx context.Context, args []files.Argument) (found kind.Content, err error) {
	if len(r.Layers) == 0 {
		return found, fault.Usage.Errorf("%w, as there is no file", kind.ErrUnknown)
	}
	for i := range r.Layers {
		layer := &r.Layers[i]
		content, err := recognise(ctx, *layer)
		if err != nil {
			return found, fmt.Errorf("%s: %w", oci.Title(layer.Descriptor), err)
		}
		if i > 0 && content != found {
			return found, fault.Usage.Errorf("%w: %s is %s, and %s is %s", kind.ErrUnknown, oci.Title(r.Layers[0].Descriptor), found, oci.Title(layer.Descriptor), content)
		}
		found, layer.MediaType = content, cmp.Or(args[i].MediaType, content.Type)
	}
	annotations := found.Annotations()
	maps.Copy(annotations, r.Annotations)
	r.Type, r.Annotations = found.Type, annotations
	return found, nil
}

func recognise(ctx context.Context, blob store.Blob) (kind.Content, error) {
	content, err := blob.Open(ctx, 0, min(blob.Size, kind.PrefixSize))
	if err != nil {
		return kind.Content{}, err
	}
	defer content.Close()
	prefix, err := io.ReadAll(content)
	if err != nil {
		return kind.Content{}, err
	}
	return kind.Recognise(prefix, blob.Size > kind.PrefixSize)
}
