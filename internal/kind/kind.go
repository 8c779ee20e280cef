// Package kind knows what attachments are, whichever way they are stored: it
// gives them short names, and recognises files by their content.
package kind

import (
	"cmp"
	"slices"
	"strings"

	"github.com/affix-oci/affix/internal/oci"
)

// The annotations that say what an attestation or a bundle holds.
const (
	annotationBundlePredicate = "dev.sigstore.bundle.predicateType"
	annotationBundleContent   = "dev.sigstore.bundle.content"
	annotationPredicate       = "in-toto.io/predicate-type"
	annotationCosignPredicate = "predicateType"

	contentSignature = "message-signature"
	contentEnvelope  = "dsse-envelope"
)

// Names returns the short names, in the order in which they are shown.
func Names() []string { return []string{SBOM, Signature, Provenance, VEX, Scan} }

// IsName reports whether text is one of Names.
func IsName(text string) bool { return slices.Contains(Names(), text) }

// Types returns the usual artifact type of each format.
func Types() (types []string) {
	for _, f := range table {
		if len(f.types) > 0 {
			types = append(types, f.types[0])
		}
	}
	return types
}

// Of returns the names that an attachment stands for, in the order of Names.
// For a cosign tag, artifactType is its attachment.CosignType.
func Of(artifactType string, annotations map[string]string, layers []oci.Descriptor) []string {
	if f := formatOf(artifactType); f.name != "" {
		return []string{f.name}
	}
	predicates := Predicates(annotations, layers)
	if len(predicates) == 0 && annotations[annotationBundleContent] == contentSignature && IsBundle(artifactType) {
		return []string{Signature}
	}
	return OfPredicates(artifactType, predicates)
}

// OfPredicates returns the names that a statement, an envelope or a bundle with these predicate types stands for.
func OfPredicates(artifactType string, predicates []string) []string {
	found := map[string]bool{}
	for _, f := range table {
		found[f.name] = found[f.name] || slices.ContainsFunc(predicates, f.covers)
	}
	// A predicate type can make only a Sigstore bundle a signature, and only one that holds no attestation.
	found[Signature] = found[Signature] && len(predicates) == 1 && IsBundle(artifactType)
	return slices.DeleteFunc(Names(), func(name string) bool { return !found[name] })
}

// IsBundle reports whether artifactType is that of a Sigstore bundle, of any version.
func IsBundle(artifactType string) bool {
	return strings.HasPrefix(strings.ToLower(artifactType), bundleTypes)
}

// IsWrapper reports whether a type is that of an in-toto statement, bare or in an envelope or a bundle.
func IsWrapper(artifactType string) bool {
	return formatOf(artifactType).isWrapper() || strings.HasPrefix(artifactType, "application/vnd.in-toto.")
}

// IsRecognised reports whether Recognise knows the format that artifactType stands for.
func IsRecognised(artifactType string) bool { return formatOf(artifactType).recognise != nil }

// formatOf returns the row for an artifact type, whatever its case and parameters. It is zero if there is none.
func formatOf(artifactType string) format {
	artifactType, _, _ = strings.Cut(strings.ToLower(artifactType), ";")
	artifactType = strings.TrimSpace(artifactType)
	if IsBundle(artifactType) {
		artifactType = typeBundle
	}
	for _, f := range table {
		if slices.Contains(f.types, artifactType) {
			return f
		}
	}
	return format{}
}

// Predicates returns the in-toto predicate types that a manifest and its layers are annotated with, sorted.
func Predicates(annotations map[string]string, layers []oci.Descriptor) []string {
	predicates := []string{predicateIn(annotations)}
	for _, layer := range layers {
		predicates = append(predicates, predicateIn(layer.Annotations))
	}
	slices.Sort(predicates)
	return slices.DeleteFunc(slices.Compact(predicates), func(predicate string) bool { return predicate == "" })
}

func predicateIn(annotations map[string]string) string {
	return cmp.Or(annotations[annotationBundlePredicate], annotations[annotationPredicate], annotations[annotationCosignPredicate])
}

// covers reports whether predicate is one of the format's. It ignores the scheme, which early cosign left out.
func (f format) covers(predicate string) bool {
	return slices.ContainsFunc(f.predicates, func(known string) bool {
		return strings.HasPrefix(withoutScheme(predicate)+"/", withoutScheme(known)+"/")
	})
}

func withoutScheme(uri string) string {
	return strings.TrimPrefix(strings.TrimPrefix(uri, "https://"), "http://")
}
