package transfer

import (
	"github.com/affix-oci/affix/internal/attachment"
	"github.com/affix-oci/affix/internal/graph"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/store"
)

// share is all that the target is to have for one root. Collecting it asks nothing of any store.
type share struct {
	*planner
	*start

	manifests []placement
	// marked are the subjects that need a mark in the referrers repository.
	marked      []*graph.Node
	wantedTags  []wantedTag
	attachments int
	seen        history

	// visited is true where the attachments were taken too.
	visited map[placement]bool
	counted map[*graph.Node]bool
}

// placement is a manifest on one side of the target.
type placement struct {
	*graph.Node
	side Side
}

// wantedTag is a tag and what it is to point to.
type wantedTag struct {
	placement
	tag   string
	depth int
}

func (p *planner) shareOf(from *start) *share {
	s := &share{planner: p, start: from, seen: newHistory(), visited: map[placement]bool{}, counted: map[*graph.Node]bool{}}
	depth := 0
	if s.side != Images {
		depth = 1
	}
	for _, n := range s.graph.Roots {
		s.add(placement{n, s.side}, true, depth)
	}
	for _, tag := range s.tags {
		s.wantedTags = append(s.wantedTags, wantedTag{placement{s.graph.Roots[0], s.side}, tag, depth})
		s.seen.tags[tag] = true
	}
	return s
}

// add takes a manifest with its children and its subject and, if whole, with what is attached to it.
// depth counts the attachments between the root and the manifest, itself included.
func (s *share) add(at placement, whole bool, depth int) {
	wasWhole, visited := s.visited[at]
	if visited && (wasWhole || !whole) {
		return
	}
	s.visited[at] = whole
	if at.Skipped {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.attachments += s.done.children[at.Digest]
		return
	}
	if !visited && at.Err == nil {
		s.manifests = append(s.manifests, at)
	}
	if whole || at.Err == nil {
		s.seen.reached[at.Digest] = s.seen.reached[at.Digest] || whole
	}
	if whole {
		s.addAttachments(at, depth+1)
	}
	for _, child := range at.Children {
		_, known := s.visited[placement{child, at.side}]
		before := s.attachments
		s.add(placement{child, at.side}, whole, depth)
		if whole && depth == 0 && !known && !child.Skipped {
			s.seen.children[child.Digest] = s.attachments - before
		}
	}
	// A referrers repository holds no subjects.
	if at.Subject != nil && at.side == Images {
		s.add(placement{at.Subject, Images}, whole && s.takesSubjectsWhole(), depth)
	}
}

func (s *share) addAttachments(subject placement, depth int) {
	needsMark := s.split != nil && subject.side == Images
	for _, a := range subject.Attachments {
		at := placement{a.Node, s.attachmentSide()}
		switch a.Link.Tie() {
		case attachment.ByTag:
			s.wantedTags = append(s.wantedTags, wantedTag{at, a.Link.Tag, depth})
			s.seen.tags[a.Link.Tag] = true
		case attachment.BySubject:
			s.noteListingTags(a)
		default:
			continue
		}
		if needsMark {
			needsMark = false
			s.marked = append(s.marked, subject.Node)
		}
		if !s.counted[a.Node] {
			s.counted[a.Node] = true
			s.attachments++
		}
		s.add(at, true, depth)
	}
}

// noteListingTags notes the tags of the source that have listed a referrer.
func (s *share) noteListingTags(a graph.Attachment) {
	if s.sourceTags == nil {
		return // nobody is going to ask
	}
	s.seen.tags[attachment.OwnTag(a.Link.Subject, a.Digest)] = true
	if !s.from.DerivesReferrers() && s.from.ListingState(a.Digest) != store.LacksEntry {
		s.seen.tags[oci.ReferrersTag(a.Link.Subject)] = true
	}
}
