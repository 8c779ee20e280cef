package kind

import (
	"errors"
	"slices"
	"strings"

	"github.com/affix-oci/affix/internal/oci"
)

// ErrNoPredicate reports a statement, envelope or bundle that does not show what it is about.
var ErrNoPredicate = errors.New("its predicate type is not known")

// Series returns a key that is equal for attachments that can replace each other: those
// with the same artifact type and the same predicate types.
//
// The manifest is not always enough. A wrapper may lack the annotation with its predicate
// type or have a wrong one, and CycloneDX has one type for SBOMs and VEX documents. Series then calls recognise
// for each layer, by its index. After an error, the attachment belongs to no series.
func Series(m *oci.Manifest, recognise func(layer int) ([]Part, error)) (string, error) {
	f := formatOf(m.Type())
	predicates := Predicates(m.Annotations, m.Layers)
	if MayBeMislabelled(m.Type(), m.Annotations, m.Layers) {
		var err error
		if predicates, err = PredicatesInside(m, recognise); err != nil {
			return "", err
		}
	}
	signs := m.Annotations[annotationBundleContent] == contentSignature
	lacksPredicate := f.isWrapper() && len(predicates) == 0 && !signs
	mayBeVEX := f.mayBeVEX || slices.ContainsFunc(predicates, predicateMayBeVEX)

	var contents []Content
	if lacksPredicate || mayBeVEX {
		var err error
		if contents, err = contentsOf(m, recognise); err != nil {
			return "", err
		}
	}
	traits := predicates
	if signs {
		traits = append(traits, contentSignature)
	}
	if lacksPredicate {
		for _, c := range contents {
			traits = append(traits, c.statedPurpose())
		}
		if len(traits) == 0 || slices.Contains(traits, "") {
			return "", ErrNoPredicate
		}
	}
	if slices.ContainsFunc(contents, func(c Content) bool { return c.isVEX }) {
		for _, c := range contents {
			traits = append(traits, c.vexOrSBOM())
		}
	}
	slices.Sort(traits)
	return m.Type() + " " + strings.Join(slices.Compact(traits), " "), nil
}

// contentsOf gives a zero Content for a layer of an unknown format.
func contentsOf(m *oci.Manifest, recognise func(layer int) ([]Part, error)) (contents []Content, err error) {
	for i := range m.Layers {
		parts, err := recognise(i)
		if errors.Is(err, ErrUnknown) {
			contents = append(contents, Content{})
		} else if err != nil {
			return nil, err
		}
		for _, part := range parts {
			contents = append(contents, part.Content)
		}
	}
	return contents, nil
}

// statedPurpose is the predicate type, or that a bundle signs a message. It is empty if neither is known.
func (c Content) statedPurpose() string {
	if c.bundleContent == contentSignature {
		return contentSignature
	}
	return c.Predicate
}

func (c Content) vexOrSBOM() string {
	if c.isVEX {
		return VEX
	}
	return SBOM
}

// isWrapper reports whether the format holds an in-toto statement about anything.
func (f format) isWrapper() bool { return f.name == "" && len(f.types) > 0 }

func predicateMayBeVEX(predicate string) bool {
	return slices.ContainsFunc(table, func(f format) bool { return f.mayBeVEX && f.covers(predicate) })
}
