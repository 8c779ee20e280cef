package transfer

import (
	"github.com/affix-oci/affix/internal/attachment"
	"github.com/affix-oci/affix/internal/graph"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/store"
)

// share is all that the target is to have for one root.
type share struct {
	*start
	manifests []placement
	// marked are the subjects that need a mark in the referrers repository.
	marked      []*graph.Node
	wantedTags  []wantedTag
	attachments int
}

// placement is a manifest on one side of the target.
type placement struct {
	*graph.Node
	side Side
}

// wantedTag is a tag and what it is to point to.
type wantedTag struct {
	placement
	tag string
}

// sharer collects a share from the graph. It asks nothing of any store.
type sharer struct {
	*planner
	*share
	// visited is true where the attachments were taken too.
	visited map[placement]bool
	counted map[*graph.Node]bool
}

func (p *planner) shareOf(s *start) *share {
	c := sharer{p, &share{start: s}, map[placement]bool{}, map[*graph.Node]bool{}}
	for _, n := range s.nodes {
		c.add(placement{n, s.side}, true, s.side != Images)
	}
	for _, tag := range s.tags {
		c.wantedTags = append(c.wantedTags, wantedTag{placement{s.nodes[0], s.side}, tag})
	}
	return c.share
}

// add takes a manifest with its children and its subject and, if whole, with what is attached to it.
func (c sharer) add(at placement, whole, belowAttachment bool) {
	wasWhole, visited := c.visited[at]
	if visited && (wasWhole || !whole) {
		return
	}
	c.visited[at] = whole
	if at.Skipped {
		c.mu.Lock()
		defer c.mu.Unlock()
		c.attachments += c.done.children[at.Digest]
		return
	}
	if !visited && at.Err == nil {
		c.manifests = append(c.manifests, at)
	}
	if whole || at.Err == nil {
		c.seen.reached[at.Digest] = c.seen.reached[at.Digest] || whole
	}
	if whole {
		c.addAttachments(at)
	}
	for _, child := range at.Children {
		_, known := c.visited[placement{child, at.side}]
		before := c.attachments
		c.add(placement{child, at.side}, whole, belowAttachment)
		if whole && !belowAttachment && !known && !child.Skipped {
			c.seen.children[child.Digest] = c.attachments - before
		}
	}
	// A referrers repository holds no subjects.
	if at.Subject != nil && at.side == Images {
		c.add(placement{at.Subject, Images}, false, belowAttachment)
	}
}

func (c sharer) addAttachments(subject placement) {
	needsMark := c.split != nil && subject.side == Images
	for _, a := range subject.Attachments {
		at := placement{a.Node, c.attachmentSide()}
		switch a.Link.Tie() {
		case attachment.ByTag:
			c.wantedTags = append(c.wantedTags, wantedTag{at, a.Link.Tag})
			c.seen.tags[a.Link.Tag] = true
		case attachment.BySubject:
			c.noteListingTags(a)
		default:
			continue
		}
		if needsMark {
			needsMark = false
			c.marked = append(c.marked, subject.Node)
		}
		if !c.counted[a.Node] {
			c.counted[a.Node] = true
			c.attachments++
		}
		c.add(at, true, true)
	}
}

// noteListingTags notes the tags of the source that have listed a referrer.
func (c sharer) noteListingTags(a graph.Attachment) {
	if c.sourceTags == nil {
		return // nobody is going to ask
	}
	c.seen.tags[attachment.OwnTag(a.Link.Subject, a.Digest)] = true
	if !c.from.DerivesReferrers() && c.from.ListingState(a.Digest) != store.LacksEntry {
		c.seen.tags[oci.ReferrersTag(a.Link.Subject)] = true
	}
}
