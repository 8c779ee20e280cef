package removal

import (
	"context"
	"slices"
	"time"

	"github.com/affix-oci/affix/internal/attachment"
	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/graph"
	"github.com/affix-oci/affix/internal/kind"
	"github.com/affix-oci/affix/internal/notice"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/store"
)

// Retention says which attachments of live subjects go. With both rules, one
// goes only if both agree.
type Retention struct {
	// Keep, if set, spares that many of the newest in each series of a subject.
	Keep *int
	// Selector narrows what retention looks at; its Before is the rule of age.
	Selector graph.Selector
}

func (r Retention) validate() error {
	if r.Keep == nil && r.Selector.Before.IsZero() && !r.Selector.IsZero() {
		return fault.Usage.Errorf("a type or annotation only narrows retention, and there is none; give a number to keep or an age")
	}
	return nil
}

// expired returns the referrers to delete from a list that is sorted oldest first.
func (r Retention) expired(ctx context.Context, s store.BlobReader, attachments []graph.Attachment) (expired []graph.Attachment) {
	before := r.Selector.Before
	if r.Keep == nil && before.IsZero() {
		return nil
	}
	selector := r.Selector
	selector.Before = time.Time{}
	later := map[string][]oci.Date{}
	selected := slices.DeleteFunc(selector.Apply(ctx, attachments), func(a graph.Attachment) bool { return r.isSelectedByMistake(ctx, s, a) })
	ofType := map[string]int{}
	for _, a := range selected {
		ofType[a.Type()]++
	}
	for _, a := range slices.Backward(selected) {
		date, err := a.Date()
		if err != nil {
			notice.Warnf(ctx, "retention leaves out %s: %v", a.Digest, err)
		}
		if date.IsZero() || a.Link.Tie() != attachment.BySubject {
			continue
		}
		series := a.Type()
		// Finding the series may read layers, so it is done only where it can change the outcome.
		if r.Keep != nil && *r.Keep > 0 && ofType[a.Type()] > *r.Keep {
			if series, err = graph.Series(ctx, s, a.Manifest); err != nil {
				notice.Warnf(ctx, "retention keeps %s, as it may be the only one of its kind: %v", a.Digest, err)
				continue
			}
		}
		if (r.Keep == nil || hasNewer(date, later[series], *r.Keep)) && (before.IsZero() || date.Before(before)) {
			expired = append(expired, a)
		}
		later[series] = append(later[series], date)
	}
	return expired
}

// isSelectedByMistake reports whether the selector asks for a predicate type that only the annotation of an attachment has.
func (r Retention) isSelectedByMistake(ctx context.Context, s store.BlobReader, a graph.Attachment) bool {
	return slices.ContainsFunc(r.Selector.Annotations, func(want graph.AnnotationMatch) bool {
		if !slices.Contains(kind.Predicates(a.Annotations, nil), want.Value) {
			return false
		}
		holds, err := graph.HoldsPredicate(ctx, s, a.Manifest, want.Value)
		if err != nil {
			notice.Warnf(ctx, "retention keeps %s, as it may be of another kind: %v", a.Digest, err)
		}
		return !holds
	})
}

// hasNewer reports whether that many of the others are known to be newer. A tie is not.
func hasNewer(date oci.Date, others []oci.Date, count int) bool {
	for _, other := range others {
		if count <= 0 {
			break
		}
		if date.OlderThan(other) {
			count--
		}
	}
	return count <= 0
}
