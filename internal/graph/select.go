package graph

import (
	"cmp"
	"slices"
	"time"

	"github.com/sirupsen/logrus"

	"github.com/affix-oci/affix/internal/attachment"
	"github.com/affix-oci/affix/internal/kind"
	"github.com/affix-oci/affix/internal/oci"
)

// Selector picks attachments by what they are. Its zero value picks all.
type Selector struct {
	Type string
	// ByKind lets Type be a name such as sbom too. What deletes leaves it off.
	ByKind      bool
	Annotations []AnnotationMatch
	// Before keeps those created before this time. The undated count as oldest, and
	// those whose date cannot be read are left out.
	Before time.Time
	// Latest keeps only the newest of what else matches.
	Latest bool
}

// AnnotationMatch asks for a key, with any value unless Exact.
type AnnotationMatch struct {
	Key, Value string
	Exact      bool
}

// IsZero reports whether the selector picks everything.
func (s Selector) IsZero() bool {
	return s.Type == "" && len(s.Annotations) == 0 && s.Before.IsZero() && !s.Latest
}

func (s Selector) matches(a Attachment) bool {
	for _, want := range s.Annotations {
		if value, ok := a.Annotations[want.Key]; !ok || want.Exact && value != want.Value {
			return false
		}
	}
	if !s.matchesType(a) {
		return false
	}
	if s.Before.IsZero() && !s.Latest {
		return true
	}
	date, err := a.Date()
	if err != nil {
		a.warnOnce.Do(func() { logrus.Warnf("the age of %s is not known: %v", a.Digest, err) })
	}
	return s.Before.IsZero() || err == nil && date.Before(s.Before)
}

func (s Selector) matchesType(a Attachment) bool {
	switch {
	case s.Type == "" || s.Type == a.Type():
		return true
	case s.isKind():
		return slices.Contains(a.Kinds(), s.Type)
	}
	return a.InIndex && (s.Type == attachment.TypeInToto || s.Type == attachment.TypeBuildAttestation || slices.Contains(kind.Predicates(nil, a.Layers), s.Type))
}

func (s Selector) isKind() bool { return s.ByKind && kind.IsName(s.Type) }

// Narrow returns an attachment with only the layers that the type asks for. A build
// attestation or a cosign tag holds several statements, of different kinds.
func (s Selector) Narrow(a Attachment) *oci.Manifest {
	chosen := slices.DeleteFunc(slices.Clone(a.Layers), func(layer oci.Descriptor) bool {
		part := &oci.Manifest{ArtifactType: a.ArtifactType, Config: a.Config, Annotations: a.Annotations, Layers: []oci.Descriptor{layer}}
		return !s.matchesType(Attachment{&Node{Manifest: part}, a.CosignTag, a.InIndex})
	})
	if len(chosen) == 0 {
		return a.Manifest
	}
	narrowed := *a.Manifest
	narrowed.Layers = chosen
	return &narrowed
}

// Apply narrows a list that is sorted oldest first.
func (s Selector) Apply(found []Attachment) []Attachment {
	found = slices.DeleteFunc(slices.Clone(found), func(a Attachment) bool { return !s.matches(a) })
	if !s.Latest || len(found) < 2 {
		return found
	}
	newest := found[len(found)-1]
	newestDate, _ := newest.Date()
	// A date in whole seconds sorts before the fractions of its second, and may be later than all of them.
	for _, other := range slices.Backward(found[:len(found)-1]) {
		if date, _ := other.Date(); !date.OlderThan(newestDate) {
			logrus.Warnf("no date tells whether %s or %s is newer; taking the first", newest.Digest, other.Digest)
			break
		}
	}
	return []Attachment{newest}
}

// direct applies the selector to what is attached to the roots and their
// children. What is attached to a chosen attachment comes along.
func (s Selector) direct() func(depth int, found []Attachment) []Attachment {
	if s.IsZero() {
		return nil
	}
	return func(depth int, found []Attachment) []Attachment {
		if depth > 0 {
			return found
		}
		return s.Apply(found)
	}
}

// compareAge orders by creation time, the undated first.
func compareAge(a, b *oci.Manifest) int {
	createdA, _ := a.Created()
	createdB, _ := b.Created()
	return createdA.Compare(createdB)
}

// sortAttachments puts the oldest first, in an order that does not depend on the store.
func sortAttachments(found []Attachment) {
	slices.SortFunc(found, func(a, b Attachment) int {
		return cmp.Or(compareAge(a.Manifest, b.Manifest), cmp.Compare(a.Digest, b.Digest), cmp.Compare(a.CosignTag, b.CosignTag))
	})
}
