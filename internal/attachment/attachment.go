// Package attachment knows the ways in which tools tie one manifest to another.
// Each way is a Convention, in a file of its own. The package sends no request,
// so stores and operations can both use it.
package attachment

import (
	"cmp"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/oci"
)

// Tie is what holds an attachment to its subject. It decides what a copy and a delete do.
type Tie int

// The ties.
const (
	// BySubject is the subject field of the attachment. A copy has the target list
	// the attachment as a referrer, and a delete takes it off that list.
	BySubject Tie = iota
	// ByTag is a tag that is named for the subject. A copy sets that tag in the target.
	// A delete removes the tag, and the manifest too unless something else uses it.
	ByTag
	// ByIndex is an entry of the index that lists the subject. The attachment is
	// copied and deleted only with that index.
	ByIndex
	// ByLayout is an annotation in the index.json of a layout. No other store can
	// hold such a tie, so a copy reports it as left out.
	ByLayout
)

// Convention is one way to attach. It sets only the functions that it has a use for.
type Convention struct {
	// Name is how output calls such an attachment, as in "cosign tag".
	Name string
	Tie  Tie

	// ParseTag recognises the convention's tags by their name. The subject is
	// empty if the name holds only the start of its digest.
	ParseTag func(tag string) (subject digest.Digest, ok bool)
	// Accepts reports whether such a tag can point to desc. If not, the tag is a user's.
	Accepts func(tag string, subject digest.Digest, desc oci.Descriptor) bool
	// Role is what the convention's tags are for.
	Role Role
	// TagsOf returns the tags that a subject can have, for when they cannot be listed.
	TagsOf func(subject digest.Digest) []string
	// Common conventions are worth a request for each of TagsOf, to save a round trip.
	Common bool
	// Standalone says that people also use such tags without their subject. A prune
	// keeps them when the subject is gone, and sync --include can choose them.
	Standalone bool
	// Merge returns what the tag should point to when the source and the target
	// both have it. Without Merge, the tag holds one document and the source's wins.
	Merge func(tag string, source, target *oci.Manifest) (merged *oci.Manifest, ok bool, err error)

	// SubjectOf returns what an entry of an index, or of index.json, is attached to, or "".
	SubjectOf func(entry oci.Descriptor) digest.Digest
	// Recognises tells such an attachment by its manifest alone, without its index.
	Recognises func(m *oci.Manifest) bool
	// Retag gives the entries of index.json the tags that a tool has only implied.
	// It keeps their order, and returns nil for a layout that the tool did not write.
	Retag func(entries []oci.Descriptor) []oci.Descriptor

	// Type returns the artifact type of an attachment whose manifest does not tell it.
	// m is nil if the manifest has not been read.
	Type func(tag string, m *oci.Manifest) string
	// Aliases are more artifact types by which a user can ask for such an attachment.
	Aliases []string
}

var conventions []*Convention

// register makes a convention known. Each file calls it for its own.
func register(c Convention) *Convention {
	conventions = append(conventions, &c)
	return &c
}

// Link leads from a subject to something that is attached to it. Without a Convention it is a referrer's.
type Link struct {
	// Descriptor is what the store says about the attachment. It is not confirmed.
	oci.Descriptor
	Subject    digest.Digest
	Convention *Convention
	// Tag is set if the tie is ByTag.
	Tag string
}

// Tie returns what holds the attachment to its subject.
func (l Link) Tie() Tie { return cmp.Or(l.Convention, Referrer).Tie }

// Holds reports whether m, which the link leads to, is really attached. Only a
// subject field can say otherwise.
func (l Link) Holds(m *oci.Manifest) bool {
	return l.Tie() != BySubject || m.RefersTo(l.Subject)
}

// Type returns the artifact type of the attachment. m is nil if it has not been read.
func (l Link) Type(m *oci.Manifest) string {
	var implied string
	if l.Convention != nil && l.Convention.Type != nil {
		implied = l.Convention.Type(l.Tag, m)
	}
	if m == nil {
		return cmp.Or(implied, l.ArtifactType)
	}
	return cmp.Or(implied, m.Type())
}
