package referrers

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/attachment"
	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/parallel"
)

// ErrNoTagList reports that own tags cannot be found.
var ErrNoTagList = fault.Unsupported.Errorf("the registry's tag list does not show the tags of referrers")

// OwnTags are the own tags of one subject. Most point to a referrer. The others point to a note, which
// names referrers that have no own tag. Tagging those would mean putting them again, and that can undo
// a delete.
type OwnTags interface {
	// List returns their names, from a request that is sent after this call.
	List(ctx context.Context) ([]string, error)
	// Follow returns what a tag points to. That is empty if the tag is gone, or is not really an own tag.
	Follow(ctx context.Context, name string) (Named, error)
	// Put puts a referrer under its own tag, unless it has been deleted.
	Put(ctx context.Context, m *oci.Manifest) error
	// PutNote stores a note of the referrers under its own tag.
	PutNote(ctx context.Context, referrers []digest.Digest) error
	// Delete removes a note, or the tag of a referrer that is gone.
	Delete(ctx context.Context, named Named) error
}

// Named is what an own tag points to.
type Named struct {
	Tag string
	oci.Descriptor
	// Noted holds the referrers of a note.
	Noted []digest.Digest
}

// IsNote reports whether the tag names a note, and not a referrer.
func (n Named) IsNote() bool { return len(n.Noted) > 0 }

// referrers returns those that the tag stands for, with no more than is known without reading them.
func (n Named) referrers() (descs []oci.Descriptor) {
	for _, d := range n.Noted {
		descs = append(descs, oci.Descriptor{Digest: d})
	}
	if n.Digest != "" && !n.IsNote() {
		descs = append(descs, oci.Plain(n.Descriptor))
	}
	return descs
}

// CanBeTagged reports whether an own tag can name the referrer. A registry hashes what is put by tag with SHA-256.
func CanBeTagged(referrer digest.Digest) bool { return referrer.Algorithm() == digest.SHA256 }

// tagSet holds own tags by the start of the digest that they name.
type tagSet map[string]string

func newTagSet(names []string) tagSet {
	set := tagSet{}
	for _, name := range names {
		_, start, _ := attachment.ParseOwnTag(name)
		set[start] = name
	}
	return set
}

func startOf(d digest.Digest) string {
	_, hex, _ := strings.Cut(string(d), ":")
	return hex[:min(attachment.OwnTagDigits, len(hex))]
}

func (s tagSet) has(d digest.Digest) bool { return s[startOf(d)] != "" }

// beyond returns the tags whose referrers are not among the entries, sorted.
func (s tagSet) beyond(entries []oci.Descriptor) (names []string) {
	listed := make(map[string]bool, len(entries))
	for _, entry := range entries {
		listed[startOf(entry.Digest)] = true
	}
	for start, name := range s {
		if !listed[start] {
			names = append(names, name)
		}
	}
	slices.Sort(names)
	return names
}

// unlisted returns the referrers that the tags stand for and entries lacks.
func unlisted(named []Named, entries []oci.Descriptor) (found []oci.Descriptor) {
	for _, n := range named {
		found = append(found, n.referrers()...)
	}
	listed := oci.DigestSet(entries)
	return slices.DeleteFunc(oci.Unique(found), func(desc oci.Descriptor) bool { return listed[desc.Digest] })
}

// readable returns those of descs that prove to be referrers.
func readable(ctx context.Context, tag Tag, descs []oci.Descriptor) ([]*oci.Manifest, error) {
	manifests, err := parallel.Map(ctx, digestsOf(descs), func(ctx context.Context, d digest.Digest) (*oci.Manifest, error) {
		m, err := tag.Referrer(ctx, d)
		if errors.Is(err, ErrUnreadable) {
			return nil, nil
		}
		return m, err
	})
	return slices.DeleteFunc(manifests, func(m *oci.Manifest) bool { return m == nil }), err
}

func lacksTagOf(referrer digest.Digest) error {
	return fmt.Errorf("%w: the tag of %s is missing", ErrNoTagList, referrer)
}
