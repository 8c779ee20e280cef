package graph

import (
	"context"
	"fmt"
	"io"
	"slices"

	"github.com/affix-oci/affix/internal/kind"
	"github.com/affix-oci/affix/internal/notice"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/store"
)

// Series is kind.Series for an attachment in s. It reads layers only if the manifest is not enough.
func Series(ctx context.Context, s store.BlobReader, m *oci.Manifest) (string, error) {
	return kind.Series(m, layersIn(ctx, s, m))
}

// HoldsPredicate reports whether an attachment that is annotated with a predicate type really has that type.
func HoldsPredicate(ctx context.Context, s store.BlobReader, m *oci.Manifest, predicate string) (bool, error) {
	opened, err := openBundle(ctx, s, m)
	return err == nil && (opened == nil || slices.Contains(opened.predicates, predicate)), err
}

// payload is what the layers of a bundle say about it.
type payload struct{ predicates []string }

// openBundle returns nil for a manifest whose annotations can be believed.
func openBundle(ctx context.Context, s store.BlobReader, m *oci.Manifest) (*payload, error) {
	if !kind.MayBeMislabelled(m.Type(), m.Annotations, m.Layers) {
		return nil, nil
	}
	predicates, err := kind.PredicatesInside(m, layersIn(ctx, s, m))
	if store.IsBroken(err) {
		notice.Warnf(ctx, "%s does not count as a signature, since its content is missing or damaged: %v", m.Digest, err)
		return &payload{}, nil
	}
	if err != nil {
		return nil, fmt.Errorf("find out whether %s is a signature: %w", m.Digest, err)
	}
	return &payload{predicates}, nil
}

func layersIn(ctx context.Context, s store.BlobReader, m *oci.Manifest) func(layer int) ([]kind.Part, error) {
	return func(layer int) (parts []kind.Part, _ error) {
		err := store.BlobIn(s, m.Layers[layer]).Parse(ctx, func(r io.Reader) (err error) {
			parts, err = kind.Recognise(r)
			return err
		})
		return parts, err
	}
}
