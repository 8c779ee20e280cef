package graph

import (
	"context"
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"strings"

	ocispec "github.com/opencontainers/image-spec/specs-go/v1"
	"github.com/sirupsen/logrus"

	"github.com/affix-oci/affix/internal/attachment"
	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/oci"
)

func isCosign(tag string, desc oci.Descriptor) bool {
	_, ok := attachment.ByTagLink(tag, desc)
	return ok
}

// putCosignTag points a cosign tag at m without losing a signature or attestation
// that it holds. cosign keeps one in each layer, so two manifests can be joined.
// An .sbom tag holds one document, and there the source's wins.
func (r *copyRun) putCosignTag(ctx context.Context, m *oci.Manifest, tag string) error {
	if m.Raw == nil {
		return nil // it was not read, since the target has the tag
	}
	current, err := r.target.taggedNow(ctx, tag)
	switch {
	case err != nil || current == m.Digest && !r.opts.Force:
		return err
	case current == "" || current == m.Digest:
		return r.retag(ctx, m, tag)
	}
	old, err := r.to.Manifest(ctx, tag)
	if err != nil {
		return fmt.Errorf("tag %s in the target: %w", tag, err)
	}
	switch {
	case !isCosign(tag, old.Descriptor):
		return fault.Unsupported.Errorf("the tag %s names something other than cosign's content in the target", tag)
	case strings.HasSuffix(tag, ".sbom") && r.opts.NoClobber:
		logrus.Infof("%s holds another SBOM in the target, and stays", tag)
		return nil
	case strings.HasSuffix(tag, ".sbom"):
		r.notice("%s held another SBOM in the target, %s; it now holds the source's", tag, old.Digest)
	case len(layersBeyond(old, m)) == 0:
	case len(layersBeyond(m, old)) == 0:
		return nil
	default:
		if m, err = joinLayers(old, m); err != nil {
			return err
		}
		r.notice("%s held other layers in the target; it now holds those of both sides", tag)
	}
	return r.retag(ctx, m, tag)
}

func (r *copyRun) notice(format string, args ...any) {
	if !r.opts.DryRun {
		logrus.Infof(format, args...)
	}
}

func joinLayers(old, m *oci.Manifest) (*oci.Manifest, error) {
	var joined ocispec.Manifest
	if err := json.Unmarshal(old.Raw, &joined); err != nil {
		return nil, err
	}
	joined.Layers = append(joined.Layers, layersBeyond(m, old)...)
	return oci.Encode(joined)
}

// layersBeyond returns the layers of a that b lacks. The signature is in the annotations.
func layersBeyond(a, b *oci.Manifest) []oci.Descriptor {
	return slices.DeleteFunc(slices.Clone(a.Layers), func(layer oci.Descriptor) bool {
		return slices.ContainsFunc(b.Layers, func(other oci.Descriptor) bool {
			return other.Digest == layer.Digest && maps.Equal(other.Annotations, layer.Annotations)
		})
	})
}
