package graph

import (
	"context"
	"slices"
	"time"

	"github.com/affix-oci/affix/internal/attachment"
	"github.com/affix-oci/affix/internal/kind"
	"github.com/affix-oci/affix/internal/notice"
	"github.com/affix-oci/affix/internal/oci"
)

// Selector picks attachments by what they are. Its zero value picks all.
type Selector struct {
	// Types picks the attachments that have any of these.
	Types []string
	// ByKind lets a type be a name such as sbom too. What deletes leaves it off.
	ByKind      bool
	Annotations []AnnotationMatch
	// Before keeps those created before this time. The undated count as oldest, and
	// those whose date cannot be read are left out.
	Before time.Time
	// Latest keeps only the newest of what else matches, for each of Types.
	Latest bool
	// Record, if set, notes which of Types have matched.
	Record *Matches
}

// AnnotationMatch asks for a key, with any value unless Exact.
type AnnotationMatch struct {
	Key, Value string
	Exact      bool
}

// IsZero reports whether the selector picks everything.
func (s Selector) IsZero() bool {
	return len(s.Types) == 0 && len(s.Annotations) == 0 && s.Before.IsZero() && !s.Latest
}

func (s Selector) matchesContent(a Attachment) bool {
	if !s.matchesType(a) {
		return false
	}
	for _, want := range s.Annotations {
		if value, ok := a.Annotations[want.Key]; !ok || want.Exact && value != want.Value {
			return false
		}
	}
	return true
}

// Matches reports whether the selector picks a, leaving Latest aside.
func (s Selector) Matches(ctx context.Context, a Attachment) bool {
	if !s.matchesContent(a) {
		return false
	}
	if s.Before.IsZero() && !s.Latest {
		return true
	}
	date, err := a.Date()
	if err != nil {
		notice.Warnf(ctx, "the age of %s is not known: %v", a.Digest, err)
	}
	return s.Before.IsZero() || err == nil && date.Before(s.Before)
}

func (s Selector) matchesType(a Attachment) bool {
	matched := slices.DeleteFunc(slices.Clone(s.Types), func(name string) bool { return !s.hasType(a, name) })
	s.Record.note(a, matched)
	return len(s.Types) == 0 || len(matched) > 0
}

func (s Selector) hasType(a Attachment, name string) bool {
	switch {
	case name == a.Type():
		return true
	case s.ByKind && kind.IsName(name):
		return slices.Contains(a.Kinds(), name)
	}
	return a.Link.Tie() == attachment.ByIndex &&
		(slices.Contains(a.Link.Convention.Aliases, name) || slices.Contains(kind.Predicates(nil, a.Layers()), name))
}

// HasKind reports whether one of the types is a name such as sbom.
func (s Selector) HasKind() bool { return s.ByKind && slices.ContainsFunc(s.Types, kind.IsName) }

// Narrow returns an attachment with only the layers that the type asks for. Some
// conventions keep several statements, of different kinds, in one manifest.
func (s Selector) Narrow(a Attachment) *oci.Manifest {
	chosen := slices.DeleteFunc(slices.Clone(a.Layers()), func(layer oci.Descriptor) bool {
		part := *a.Manifest
		part.Layers = []oci.Descriptor{layer}
		return !s.matchesType(Attachment{NodeOf(&part), a.Link})
	})
	if len(chosen) == 0 {
		return a.Manifest
	}
	narrowed := *a.Manifest
	narrowed.Layers = chosen
	return &narrowed
}

// Apply narrows a list that is sorted oldest first.
func (s Selector) Apply(ctx context.Context, found []Attachment) []Attachment {
	found = slices.DeleteFunc(slices.Clone(found), func(a Attachment) bool { return !s.Matches(ctx, a) })
	if !s.Latest || len(found) < 2 {
		return found
	}
	if len(s.Types) == 0 {
		return []Attachment{newestOf(ctx, found)}
	}
	var newest []Attachment
	for _, name := range s.Types {
		if ofType := slices.DeleteFunc(slices.Clone(found), func(a Attachment) bool { return !s.hasType(a, name) }); len(ofType) > 0 {
			newest = append(newest, newestOf(ctx, ofType))
		}
	}
	return tidy(newest)
}

func newestOf(ctx context.Context, found []Attachment) Attachment {
	newest := found[len(found)-1]
	newestDate, _ := newest.Date()
	// A date in whole seconds sorts before the fractions of its second, and may be later than all of them.
	for _, other := range slices.Backward(found[:len(found)-1]) {
		if date, _ := other.Date(); !date.OlderThan(newestDate) {
			notice.Warnf(ctx, "no date tells whether %s or %s is newer; taking the first", newest.Digest, other.Digest)
			break
		}
	}
	return newest
}

// Direct returns a Walk.Select that applies the selector to what is attached to the roots and their
// children. What is attached to a chosen attachment comes along.
func (s Selector) Direct() Select {
	if s.IsZero() {
		return nil
	}
	return func(ctx context.Context, depth int, found []Attachment) []Attachment {
		if depth > 0 {
			return found
		}
		return s.Apply(ctx, found)
	}
}
