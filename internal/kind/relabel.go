package kind

import (
	"slices"

	"github.com/affix-oci/affix/internal/oci"
)

// MayBeMislabelled reports whether an attachment is a Sigstore bundle that is annotated
// as a signature. cosign 3.0.4 gives its attestations that annotation too.
func MayBeMislabelled(artifactType string, annotations map[string]string, layers []oci.Descriptor) bool {
	signs := func(f format) bool {
		return f.name == Signature && slices.ContainsFunc(Predicates(annotations, layers), f.covers)
	}
	return IsBundle(artifactType) && slices.ContainsFunc(table, signs)
}

// PredicatesInside returns the predicate types of the statements in the layers of m, sorted.
// If there are none, the annotations are all that there is to go by.
func PredicatesInside(m *oci.Manifest, recognise func(layer int) ([]Part, error)) ([]string, error) {
	contents, err := contentsOf(m, recognise)
	var predicates []string
	for _, c := range contents {
		if c.Predicate != "" {
			predicates = append(predicates, c.Predicate)
		}
	}
	if len(predicates) == 0 {
		return Predicates(m.Annotations, m.Layers), err
	}
	return slices.Compact(slices.Sorted(slices.Values(predicates))), err
}
