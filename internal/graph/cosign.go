package graph

import (
	"context"
	"encoding/json"
	"maps"
	"slices"

	ocispec "github.com/opencontainers/image-spec/specs-go/v1"
	"github.com/sirupsen/logrus"

	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/store"
)

// putCosignTag points a cosign tag at m without losing what it holds. cosign
// keeps one signature in each layer, so two manifests can be joined.
func putCosignTag(ctx context.Context, s store.Store, m *oci.Manifest, tag string) error {
	old, err := s.Manifest(ctx, tag)
	if fault.NotFound.Ignore(err) != nil || err == nil && old.Digest == m.Digest {
		return err
	}
	if err == nil && len(layersBeyond(old, m)) > 0 {
		added := layersBeyond(m, old)
		if len(added) == 0 {
			return nil
		}
		var joined ocispec.Manifest
		if err := json.Unmarshal(old.Raw, &joined); err != nil {
			return err
		}
		joined.Layers = append(joined.Layers, added...)
		if m, err = oci.Encode(joined); err != nil {
			return err
		}
		logrus.Infof("%s held other layers in the target; it now holds those of both sides", tag)
	}
	return store.PutTags(ctx, s, m, []string{tag})
}

// layersBeyond returns the layers of a that b lacks. The signature is in the annotations.
func layersBeyond(a, b *oci.Manifest) []oci.Descriptor {
	return slices.DeleteFunc(slices.Clone(a.Layers), func(layer oci.Descriptor) bool {
		return slices.ContainsFunc(b.Layers, func(other oci.Descriptor) bool {
			return other.Digest == layer.Digest && maps.Equal(other.Annotations, layer.Annotations)
		})
	})
}
