package removal

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"

	"github.com/affix-oci/affix/internal/inspect"
	"github.com/affix-oci/affix/internal/notice"
	"github.com/affix-oci/affix/internal/store"
)

// Mend makes the repairs that a check has found, and marks the problems that they
// cure. It changes only listings: an entry goes if its manifest is gone or is no
// referrer of that subject, and a listing if it lists nothing. If it fails with
// store.ErrImmutableListing, it has mended all other subjects.
func Mend(ctx context.Context, s store.Target, report *inspect.Report) error {
	if len(report.Repairs) == 0 {
		return nil
	}
	err := s.UpdateReferrers(ctx, report.Repairs)
	failed, some := errors.AsType[store.FailedSubjects](err)
	if err != nil && !some {
		return err
	}
	if err = s.Commit(ctx); err != nil {
		return err
	}
	refusals := store.FailedSubjects{}
	for _, subject := range slices.Sorted(maps.Keys(failed)) {
		switch err := failed[subject]; {
		case errors.Is(err, store.ErrTagTaken) && slices.Contains(report.TagTaken, subject):
			// A user's tag has the name of the referrers tag, so this subject alone is beyond repair.
			notice.Warnf(ctx, "%v", err)
		case errors.Is(err, store.ErrImmutableListing):
			refusals[subject] = err
		default:
			return err
		}
	}
	// Own tags are the cure for an immutable referrers tag, so there they are no problem.
	found := len(report.Problems)
	report.Problems = slices.DeleteFunc(report.Problems, func(p inspect.Problem) bool {
		return refusals[p.Subject] != nil && p.Kind == inspect.UnlistedReferrer && s.ListingState(p.Digest) == store.LacksEntry
	})
	if found > len(report.Problems) {
		notice.Infof(ctx, "the referrers tags cannot be changed; referrers that only affix finds, by their own tags: %d", found-len(report.Problems))
	}
	for i, p := range report.Problems {
		report.Problems[i].Fixed = p.Fixable && failed[p.Subject] == nil
		if p.Fixable {
			err = cmp.Or(err, refusals[p.Subject])
		}
	}
	return err
}
