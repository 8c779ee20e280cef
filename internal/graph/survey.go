package graph

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"
	"sync/atomic"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/attachment"
	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/parallel"
	"github.com/affix-oci/affix/internal/store"
)

// Survey is everything in a store that can be found: from tags, from untagged
// entries and from listings, and on through every link.
type Survey struct {
	Tags     []store.Tag
	Listings []store.Listing
	// Untagged holds the entries that have no tag.
	Untagged []oci.Descriptor
	// Nodes holds every manifest that could be read.
	Nodes []*Node
	// Damaged holds the manifests that are there and cannot be read, sorted by digest.
	Damaged []*Node
	// Unread holds the manifests that the survey has come to, and that are missing or damaged.
	Unread []*Node
	// Absent holds a node for each subject that is gone, with what is attached to it.
	Absent []*Node
	// Unlisted holds the referrers that the store does not list. They count among the attachments of their subject.
	Unlisted []*Node
	// View does not read again what the survey has read.
	View *View

	graph *Graph
}

// Surveyed is a store that can be looked through as a whole.
type Surveyed interface {
	store.Source
	store.Inventoried
}

// Scope says where a survey starts and how much it reads. The zero value is all that can be found.
type Scope struct {
	// Tags, unless nil, are looked at in place of the store's own list.
	Tags []store.Tag
	// Also holds more manifests to start from. They need not be there.
	Also []oci.Descriptor
	// OnlyTags leaves out the untagged entries, and what only listings and the names of tags lead to.
	OnlyTags bool
	// OnlyIndexes follows nothing but children, and reads nothing but indexes.
	OnlyIndexes bool
	// MaxIndexes, if set with OnlyIndexes, makes the survey fail if there are more.
	MaxIndexes int64
}

// TakeSurvey reads what can be found in s.
func TakeSurvey(ctx context.Context, s Surveyed, scope Scope) (_ *Survey, err error) {
	v := &Survey{Tags: scope.Tags}
	if v.Tags == nil {
		if v.Tags, err = store.ReadTags(ctx, s); err != nil {
			return nil, err
		}
	}
	if err := s.Inventory().TagsInDoubt(); err != nil {
		return nil, err
	}
	var subjects []digest.Digest
	var hints []oci.Descriptor
	if !scope.OnlyTags {
		if v.Listings, err = store.Listings(ctx, s, v.Tags); err != nil {
			return nil, err
		}
		if v.Untagged, err = s.Inventory().Untagged(ctx); err != nil {
			return nil, err
		}
		subjects, hints = v.hints()
	}
	var starts []oci.Descriptor
	walk, doubtful := Walk{Follow: Children | Subjects | Siblings | Attachments}, scope.Also
	if scope.OnlyIndexes {
		walk, doubtful = walkOfIndexes(scope.MaxIndexes), slices.DeleteFunc(append(hints, doubtful...), isKnownImage)
	} else {
		starts = hints // one that is gone may have left attachments
	}
	present, err := presentAmong(ctx, s, doubtful, oci.DigestSet(slices.Concat(v.Untagged, v.tagged(), starts)))
	if err != nil {
		return nil, err
	}
	var names []string
	for _, tag := range v.Tags {
		names = append(names, tag.Name)
	}
	v.View = &View{Store: s, Tags: KnownTags(names)}
	// A second walk asks only about what is new, since the view keeps its answers.
	for hasChanged := true; hasChanged; {
		var roots []Root
		for _, desc := range oci.Unique(slices.Concat(v.Untagged, v.tagged(), starts, present)) {
			if desc.Digest != "" {
				roots = append(roots, Root{Descriptor: desc})
			}
		}
		if v.graph, err = v.View.Walk(ctx, roots, walk); err != nil {
			return nil, err
		}
		if hasChanged, err = v.rereadLostTags(ctx, s); err != nil {
			return nil, err
		}
	}
	v.sortOut(subjects)
	return v, nil
}

// tagged returns what the tags name, apart from listings.
func (v *Survey) tagged() (descs []oci.Descriptor) {
	for _, tag := range v.Tags {
		if tag.Role != attachment.RoleListing && oci.MayBeManifest(tag.MediaType) {
			descs = append(descs, tag.Descriptor)
		}
	}
	return descs
}

// rereadLostTags looks again at the tags whose manifest is gone. Another job may have deleted or moved them since they were read.
func (v *Survey) rereadLostTags(ctx context.Context, s store.TagReader) (hasChanged bool, _ error) {
	lost := map[string]digest.Digest{}
	for _, tag := range v.Tags {
		if tag.Broken == nil && tag.Role != attachment.RoleListing && v.IsGone(tag.Digest) {
			lost[tag.Name] = tag.Digest
		}
	}
	now, err := store.ReadTheseTags(ctx, s, slices.Sorted(maps.Keys(lost)))
	if err != nil || len(now) == len(lost) && !slices.ContainsFunc(now, func(tag store.Tag) bool { return tag.Digest != lost[tag.Name] }) {
		return false, err
	}
	v.Tags = append(slices.DeleteFunc(slices.Clone(v.Tags), func(tag store.Tag) bool { return lost[tag.Name] != "" }), now...)
	return true, nil
}

// hints returns the subjects that listings and tags are named for. All has those and the entries of the listings.
func (v *Survey) hints() (subjects []digest.Digest, all []oci.Descriptor) {
	for _, listing := range v.Listings {
		all, subjects = append(all, listing.Entries...), append(subjects, listing.Subject)
	}
	for _, tag := range v.Tags {
		subjects = append(subjects, tag.Subject)
	}
	for _, d := range subjects {
		all = append(all, oci.Descriptor{Digest: d})
	}
	return subjects, all
}

func isKnownImage(desc oci.Descriptor) bool {
	return oci.IsManifestType(desc.MediaType) && !oci.IsIndexType(desc.MediaType)
}

var errManyIndexes = errors.New("there are too many indexes to read")

func walkOfIndexes(limit int64) Walk {
	var reads atomic.Int64
	return Walk{Follow: Children, Trust: func(_ context.Context, e Edge) (bool, error) {
		if !isKnownImage(e.Descriptor) && limit > 0 && reads.Add(1) > limit {
			return false, errManyIndexes
		}
		return isKnownImage(e.Descriptor), nil
	}}
}

// presentAmong returns those of the doubtful manifests that s has, apart from the known ones. Asking that is not metered, as reading them is.
func presentAmong(ctx context.Context, s store.ManifestReader, doubtful []oci.Descriptor, known map[digest.Digest]bool) ([]oci.Descriptor, error) {
	doubtful = slices.DeleteFunc(oci.Unique(doubtful), func(desc oci.Descriptor) bool { return known[desc.Digest] || desc.Digest.Validate() != nil })
	return parallel.Map(ctx, doubtful, func(ctx context.Context, desc oci.Descriptor) (oci.Descriptor, error) {
		resolved, err := s.Resolve(ctx, string(desc.Digest))
		if store.IsUnreadable(err) {
			return desc, nil
		}
		return resolved, fault.NotFound.Ignore(err)
	})
}

// Node returns the manifest d, or nil if it was not found or cannot be read.
func (v *Survey) Node(d digest.Digest) *Node {
	if n := v.graph.Node(d); n != nil && n.Manifest != nil {
		return n
	}
	return nil
}

// IsGone is true only of a manifest that the store definitely does not have.
func (v *Survey) IsGone(d digest.Digest) bool {
	n := v.graph.Node(d)
	return n != nil && n.IsGone()
}

// sortOut fills in the lists of nodes. subjects are those that tags and listings are named for.
func (v *Survey) sortOut(subjects []digest.Digest) {
	listed := map[*Node]bool{}
	for _, n := range v.graph.Nodes {
		if n.Manifest != nil {
			v.Nodes = append(v.Nodes, n)
		} else if n.Err != nil {
			v.Unread = append(v.Unread, n)
		}
		if n.Subject != nil {
			subjects = append(subjects, n.Subject.Digest)
		}
		for _, a := range n.Attachments {
			listed[a.Node] = listed[a.Node] || a.Link.Tie() == attachment.BySubject
		}
	}
	for _, n := range v.graph.byDigest {
		if store.IsUnreadable(n.Err) && n.Digest.Validate() == nil {
			v.Damaged = append(v.Damaged, n)
		}
	}
	slices.SortFunc(v.Damaged, func(a, b *Node) int { return cmp.Compare(a.Digest, b.Digest) })
	slices.Sort(subjects)
	for _, d := range slices.Compact(subjects) {
		if v.IsGone(d) {
			v.Absent = append(v.Absent, v.graph.Node(d))
		}
	}
	grown := map[*Node]bool{}
	for _, n := range v.Nodes {
		if subject := n.Subject; subject != nil && !listed[n] && (subject.Manifest != nil || subject.IsGone()) {
			v.Unlisted, grown[subject] = append(v.Unlisted, n), true
			subject.Attachments = append(subject.Attachments, Attachment{n, attachment.BySubjectLink(subject.Digest, n.Descriptor)})
		}
	}
	for subject := range grown {
		subject.Attachments = tidy(subject.Attachments)
	}
}
