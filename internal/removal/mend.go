package removal

import (
	"context"
	"errors"
	"maps"

	"github.com/opencontainers/go-digest"
	"github.com/sirupsen/logrus"

	"github.com/affix-oci/affix/internal/graph"
	"github.com/affix-oci/affix/internal/store"
)

// Mend makes the repairs that a check has found, and marks the problems that they
// cure. It changes only listings: an entry goes if its manifest is gone or is no
// referrer of that subject, and a listing if it lists nothing.
func Mend(ctx context.Context, s store.Writer, report *graph.Report) error {
	if len(report.Repairs) == 0 {
		return nil
	}
	// Where a user's tag has the name of the referrers tag, that subject alone may be beyond repair.
	repairs, beyond := maps.Clone(report.Repairs), map[digest.Digest]bool{}
	for _, subject := range report.TagTaken {
		change := repairs[subject]
		if change == nil {
			continue
		}
		delete(repairs, subject)
		err := apply(ctx, s, store.Changes{subject: change})
		if beyond[subject] = errors.Is(err, store.ErrTagTaken); beyond[subject] {
			logrus.Warn(err)
		} else if err != nil {
			return err
		}
	}
	if err := apply(ctx, s, repairs); err != nil {
		return err
	}
	for i, p := range report.Problems {
		report.Problems[i].Fixed = p.Fixable && !beyond[p.Subject]
	}
	return nil
}

func apply(ctx context.Context, s store.Writer, changes store.Changes) error {
	if err := s.UpdateReferrers(ctx, changes); err != nil {
		return err
	}
	return s.Commit(ctx)
}
