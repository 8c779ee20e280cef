package transfer

import (
	"context"
	"fmt"
	"slices"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/attachment"
	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/kind"
	"github.com/affix-oci/affix/internal/notice"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/store"
)

// ErrTagIsListing reports a tag that the target needs for its own listing.
var ErrTagIsListing = fault.Unsupported.Errorf("the target lists referrers under this tag, and they would be lost")

// taggedPlace is a manifest under one tag.
type taggedPlace struct {
	place
	tag string
}

func (m TagMove) isAttachment() bool { return m.source != nil }

// canMerge reports whether the tag gathers what several jobs add, as one of signatures does.
func (m TagMove) canMerge() bool {
	if !m.isAttachment() || m.link.Convention.Merge == nil {
		return false
	}
	_, ok, _ := m.link.Convention.Merge(m.Tag, m.source, m.source)
	return ok
}

// moveFor returns the move that a tag needs, or nil if it needs none.
func (p *planner) moveFor(ctx context.Context, w wantedTag) (*TagMove, error) {
	if w.Manifest == nil {
		return nil, nil // it was not read because the target has it under this tag
	}
	return p.moves.Settle(ctx, taggedPlace{place{w.Digest, w.side}, w.tag}, func() (*TagMove, error) { return p.findMove(ctx, w) })
}

func (p *planner) findMove(ctx context.Context, w wantedTag) (*TagMove, error) {
	t, move := p.targets[w.side], &TagMove{Tag: w.tag, Side: w.side, To: w.Manifest}
	link, isAttachment := attachment.ByTagLink(w.tag, w.Descriptor)
	if isAttachment {
		move.link, move.source = link, w.Manifest
		// Apply looks at such a tag just before it moves it, which is enough if the manifest is new.
		if has, err := t.has(ctx, w.Digest); err != nil || !has && !p.opts.DryRun {
			return move, err
		}
	}
	current, err := t.tagged(ctx, w.tag)
	switch {
	case err != nil:
		return nil, err
	case isAttachment:
		return p.moveAttachmentTag(ctx, *move, current)
	case current == w.Digest && p.opts.Scrutiny != Rewrite:
		return nil, nil
	}
	if _, mayList := oci.ParseReferrersTag(w.tag); mayList && current != "" {
		there, err := store.ReadTag(ctx, t.store, w.tag)
		if there.Role == attachment.RoleListing {
			err = ErrTagIsListing
		}
		if fault.NotFound.Ignore(err) != nil && !store.IsUnreadable(err) {
			return nil, fmt.Errorf("tag %s: %w", w.tag, err)
		}
	}
	move.From = current
	return move, nil
}

// moveAttachmentTag returns the move that gives a tag the source's attachment, given what it
// points to in the target. The tag loses nothing that its convention can merge. nil means no move.
func (c *Copier) moveAttachmentTag(ctx context.Context, move TagMove, current digest.Digest) (*TagMove, error) {
	move.From, move.To = current, move.source
	switch {
	case current == move.To.Digest && c.opts.Scrutiny != Rewrite:
		return nil, nil
	case current == "" || current == move.To.Digest:
		return &move, nil
	}
	old, err := c.to[move.Side].Manifest(ctx, move.Tag)
	if fault.NotFound.Matches(err) { // a layout can keep the tag of a manifest that it has lost
		return &move, nil
	}
	if err != nil {
		return nil, fmt.Errorf("tag %s in the target: %w", move.Tag, err)
	}
	convention := move.link.Convention
	if _, ok := attachment.ByTagLink(move.Tag, old.Descriptor); !ok {
		return nil, fault.Unsupported.Errorf("the tag %s is a %s in the source, and points to something else in the target", move.Tag, convention.Name)
	}
	if convention.Merge != nil {
		merged, ok, err := convention.Merge(move.Tag, move.source, old)
		if err != nil || ok && merged.Digest == old.Digest {
			return nil, err
		}
		if ok {
			move.To = merged
			return &move, nil
		}
	}
	if c.opts.NoClobber || c.opts.IsAnothers != nil && c.opts.IsAnothers(move.Tag) {
		notice.Infof(ctx, "%s holds another %s in the target, and stays", move.Tag, move.content())
		return nil, nil
	}
	move.replaces = true
	return &move, nil
}

// content names what the tag of an attachment holds, for a notice.
func (m TagMove) content() string {
	if slices.Contains(kind.Of(m.link.Type(m.source), nil, nil), kind.SBOM) {
		return "SBOM"
	}
	return "document"
}

// announce says so if the move of an attachment's tag has changed what the target held.
func (m TagMove) announce(ctx context.Context) {
	switch {
	case m.replaces:
		notice.Infof(ctx, "%s held another %s in the target, %s; it now holds the source's", m.Tag, m.content(), m.From)
	case m.isAttachment() && m.To != m.source:
		notice.Infof(ctx, "%s held other layers in the target; it now holds those of both sides", m.Tag)
	}
}
