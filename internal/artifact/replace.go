package artifact

import (
	"context"
	"errors"
	"slices"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/attachment"
	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/graph"
	"github.com/affix-oci/affix/internal/kind"
	"github.com/affix-oci/affix/internal/notice"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/parallel"
	"github.com/affix-oci/affix/internal/removal"
)

// replacer deletes the referrers that the new ones of one request take the place of.
type replacer struct {
	store   removal.Store
	request Request
	// existed holds the referrers that were there before the attach.
	existed map[digest.Digest]bool
	// added holds all that this command has attached, which never replace each other.
	added  map[digest.Digest]bool
	series string
}

// newReplacer notes what is there. Call it before attaching.
func newReplacer(ctx context.Context, s removal.Store, r Request, subjects []oci.Descriptor) (*replacer, error) {
	p := &replacer{store: s, request: r, existed: map[digest.Digest]bool{}}
	found, err := parallel.Map(ctx, subjects, p.sameType)
	for _, m := range slices.Concat(found...) {
		p.existed[m.Digest] = true
	}
	return p, err
}

// sameType returns the referrers of subject that have the type of the request. Cosign tags are never replaced.
func (p *replacer) sameType(ctx context.Context, subject oci.Descriptor) (referrers []*oci.Manifest, err error) {
	found, err := graph.AttachedTo(ctx, p.store, graph.Root{Descriptor: subject}, graph.Selector{Types: []string{p.request.Type}})
	for _, a := range found {
		if a.Link.Tie() == attachment.BySubject {
			referrers = append(referrers, a.Manifest)
		}
	}
	return referrers, err
}

// sameSeries returns the referrers of subject, other than the new ones, that are in the series of the request.
func (p *replacer) sameSeries(ctx context.Context, subject oci.Descriptor) ([]*oci.Manifest, error) {
	found, err := p.sameType(ctx, subject)
	return slices.DeleteFunc(found, func(m *oci.Manifest) bool {
		if p.added[m.Digest] {
			return true
		}
		series, err := graph.Series(ctx, p.store, m)
		if err != nil && ctx.Err() == nil {
			notice.Warnf(ctx, "%s is not replaced, as it may be another kind of document: %v", m.Digest, err)
		}
		return series != p.series
	}), err
}

// replace deletes what is older than attached, and records that in attached.
func (p *replacer) replace(ctx context.Context, attached []Attached) (err error) {
	p.series, err = kind.Series(attached[0].Manifest, func(layer int) ([]kind.Part, error) {
		if layer >= len(p.request.Layers) {
			return nil, kind.ErrUnknown // the placeholder of an artifact without files
		}
		return recognise(ctx, p.request.Layers[layer])
	})
	if errors.Is(err, kind.ErrNoPredicate) {
		notice.Warnf(ctx, "%s replaces nothing, as %v", attached[0].Digest, err)
		return nil
	}
	if err != nil {
		return err
	}
	olderOfEach, err := parallel.Map(ctx, attached, p.olderThan)
	if err != nil {
		return err
	}
	if older := slices.Concat(olderOfEach...); len(older) > 0 {
		plan, err := removal.PlanReplace(ctx, p.store, older)
		if err != nil {
			return err
		}
		if err := plan.Execute(ctx, p.store); err != nil {
			return err
		}
		noteReplaced(ctx, attached, older, plan)
	}
	return p.ensureOneLeft(ctx, attached)
}

func (p *replacer) olderThan(ctx context.Context, ours Attached) (older []*oci.Manifest, err error) {
	others, err := p.sameSeries(ctx, ours.To)
	for _, other := range others {
		_, dateErr := other.Date()
		switch {
		case dateErr != nil:
			notice.Warnf(ctx, "%s stays, as it may be the newer: %v", other.Digest, dateErr)
		case supersedes(ours.Manifest, other, p.existed[other.Digest]):
			older = append(older, other)
		case p.existed[other.Digest]:
			notice.Infof(ctx, "%s stays, as it is dated later than the new referrer", other.Digest)
		}
	}
	return older, err
}

// supersedes reports whether ours is newer than other. Dates decide if they differ. Otherwise
// other is older if it existed before we began, which cannot be true both ways for two concurrent jobs.
func supersedes(ours, other *oci.Manifest, existed bool) bool {
	ourDate, _ := ours.Date()
	otherDate, _ := other.Date()
	if !ourDate.IsZero() && !otherDate.IsZero() && (ourDate.OlderThan(otherDate) || otherDate.OlderThan(ourDate)) {
		return otherDate.OlderThan(ourDate)
	}
	return existed
}

func noteReplaced(ctx context.Context, attached []Attached, older []*oci.Manifest, plan *removal.Plan) {
	for _, kept := range plan.Kept {
		notice.Infof(ctx, "%s stays, as %s", kept.Digest, kept.Reason)
	}
	for _, old := range older {
		if !slices.ContainsFunc(plan.Removals, func(r removal.Removal) bool { return r.Digest == old.Digest }) {
			continue
		}
		i := slices.IndexFunc(attached, func(a Attached) bool { return old.RefersTo(a.To.Digest) })
		attached[i].Replaced = append(attached[i].Replaced, old.Digest)
	}
}

// ensureOneLeft attaches again where the whole series is gone. Two jobs that each attach a
// digest which already existed can delete each other's referrer. The last to delete notices that here.
func (p *replacer) ensureOneLeft(ctx context.Context, attached []Attached) error {
	noneLeft, err := parallel.Map(ctx, attached, func(ctx context.Context, a Attached) (bool, error) {
		if _, err := p.store.Resolve(ctx, string(a.Digest)); !fault.NotFound.Matches(err) {
			return false, err
		}
		left, err := p.sameSeries(ctx, a.To)
		return len(left) == 0, err
	})
	if err != nil {
		return err
	}
	var subjects []oci.Descriptor
	for i, a := range attached {
		if noneLeft[i] {
			subjects = append(subjects, a.To)
		}
	}
	if len(subjects) == 0 {
		return nil
	}
	_, err = attach(ctx, p.store, []Request{p.request}, subjects, false)
	return err
}
