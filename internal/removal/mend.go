package removal

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"
	"sync"

	"github.com/opencontainers/go-digest"
	"github.com/sirupsen/logrus"

	"github.com/affix-oci/affix/internal/inspect"
	"github.com/affix-oci/affix/internal/parallel"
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
	// Where a user's tag has the name of the referrers tag, that subject alone may be beyond repair.
	repairs, beyond := maps.Clone(report.Repairs), map[digest.Digest]bool{}
	for _, subject := range report.TagTaken {
		change := repairs[subject]
		if change == nil {
			continue
		}
		delete(repairs, subject)
		err := apply(ctx, s, store.Changes{subject: change})
		beyond[subject] = errors.Is(err, store.ErrTagTaken)
		if beyond[subject] {
			logrus.Warn(err)
		} else if err != nil {
			return err
		}
	}
	refusals, err := applyWhereMutable(ctx, s, repairs)
	if err != nil {
		return err
	}
	// Own tags are the cure for an immutable referrers tag, so there they are no problem.
	found := len(report.Problems)
	report.Problems = slices.DeleteFunc(report.Problems, func(p inspect.Problem) bool {
		return refusals[p.Subject] != nil && p.Kind == inspect.UnlistedReferrer && s.ListingState(p.Digest) == store.LacksEntry
	})
	if found > len(report.Problems) {
		logrus.Infof("the referrers tags cannot be changed; referrers that only affix finds, by their own tags: %d", found-len(report.Problems))
	}
	for i, p := range report.Problems {
		report.Problems[i].Fixed = p.Fixable && !beyond[p.Subject] && refusals[p.Subject] == nil
		if p.Fixable {
			err = cmp.Or(err, refusals[p.Subject])
		}
	}
	return err
}

// applyWhereMutable returns the refusal for each subject whose referrers tag is immutable.
func applyWhereMutable(ctx context.Context, s store.Writer, changes store.Changes) (map[digest.Digest]error, error) {
	if err := apply(ctx, s, changes); !errors.Is(err, store.ErrImmutableListing) {
		return nil, err
	}
	var mu sync.Mutex
	refusals := map[digest.Digest]error{}
	return refusals, parallel.Each(ctx, slices.Collect(maps.Keys(changes)), func(ctx context.Context, subject digest.Digest) error {
		err := apply(ctx, s, store.Changes{subject: changes[subject]})
		if !errors.Is(err, store.ErrImmutableListing) {
			return err
		}
		mu.Lock()
		defer mu.Unlock()
		refusals[subject] = err
		return nil
	})
}

func apply(ctx context.Context, s store.Writer, changes store.Changes) error {
	if err := s.UpdateReferrers(ctx, changes); err != nil {
		return err
	}
	return s.Commit(ctx)
}
