package referrers

import (
	"context"
	"crypto/rand"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/opencontainers/go-digest"
	ocispec "github.com/opencontainers/image-spec/specs-go/v1"
	"github.com/sirupsen/logrus"

	"github.com/affix-oci/affix/internal/notice"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/parallel"
	"github.com/affix-oci/affix/internal/store"
)

// apiPatience is how long to wait for the API to list a referrer. Some registries cache a list for a minute.
const apiPatience = 70 * time.Second

// throwawayTimeout limits the trial with a throwaway manifest, which goes on after an interrupt.
const throwawayTimeout = time.Minute

// The pauses between the rounds of putting referrers again.
const (
	firstPause   = 100 * time.Millisecond
	longestPause = 5 * time.Second
)

// confirmInAPI makes sure that the API, if there is one, lists what change adds. A registry can lose
// entries when referrers of one subject arrive together, or were pushed before it had the API. Another
// PUT fixes both.
func (l *Lists) confirmInAPI(ctx context.Context, subject digest.Digest, change store.Change, untagged []*oci.Manifest) (hasAPI bool, err error) {
	manifests, watch := slices.Clone(change.Add), newAPIWatch(l.opened, l.opts.Wait, change.Add)
	deadline := time.Now().Add(apiPatience + maxSettleWaits*l.opts.Wait)
	for round := 0; ; {
		if manifests, err = l.needingConfirmation(ctx, manifests, change.Required); err != nil {
			return false, err
		}
		if len(manifests) == 0 {
			return l.HasAPI(ctx)
		}
		asked := time.Now()
		entries, tags, hasAPI, err := l.lookAtAPI(ctx, subject)
		if err != nil || !hasAPI {
			return false, err
		}
		if len(tags) > 0 && len(untagged) > 0 {
			if err := parallel.Limited(ctx, 1, untagged, l.tags.Of(subject).Own().Put); err != nil {
				return true, err
			}
			untagged = nil
			continue
		}
		listed := oci.DigestSet(entries)
		missing := slices.DeleteFunc(slices.Clone(manifests), func(m *oci.Manifest) bool { return listed[m.Digest] })
		if len(missing) == 0 {
			pause := watch.sawAll(entries, asked)
			// With own tags, a writer whose PUT drops our entry notices that itself, so we need not wait.
			if pause == 0 || len(tags) > 0 && l.opts.Wait == 0 {
				return true, l.relistDropped(ctx, subject, tags, entries)
			}
			if err := parallel.Sleep(ctx, pause); err != nil {
				return true, err
			}
			continue
		}
		watch.sawGap()
		if time.Now().After(deadline) {
			return true, fmt.Errorf("%w: %s", ErrNotListed, missing[0].Digest)
		}
		if round == 6 {
			notice.Infof(ctx, "waiting for the registry to list %s", missing[0].Digest)
		}
		deleted, err := l.putAgain(ctx, missing, round, change.Required)
		if err != nil {
			return true, err
		}
		manifests = slices.DeleteFunc(manifests, func(m *oci.Manifest) bool { return slices.Contains(deleted, m) })
		round++
	}
}

// needingConfirmation returns the manifests that have to be looked up in the subject's list. A
// registry that sends no OCI-Subject may cache its lists, and reading one would then hide the
// subject's next referrer from everyone. Such a registry's API is tested with a throwaway manifest
// instead.
func (l *Lists) needingConfirmation(ctx context.Context, manifests []*oci.Manifest, required bool) ([]*oci.Manifest, error) {
	silent, rest := l.silentPuts.split(manifests)
	if len(silent) == 0 {
		return manifests, nil
	}
	hasAPI, err := l.HasAPI(ctx)
	if err != nil || l.mode() == ByTag {
		return nil, err
	}
	if hasAPI && !l.listsSilentPuts(ctx) {
		return manifests, nil
	}
	if len(silent) > 1 {
		// They arrived together, so one may have been dropped, and we cannot read the list to find out.
		_, err = l.putAgain(ctx, silent, 0, required)
	}
	return rest, err
}

// silentPuts holds the referrers whose PUT was answered without OCI-Subject.
type silentPuts struct {
	mu      sync.Mutex
	digests map[digest.Digest]bool
	// listed is the result of the trial: whether the API lists such referrers.
	listed parallel.Once[struct{}, bool]
}

func (s *silentPuts) add(d digest.Digest) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.digests[d] = true
}

func (s *silentPuts) split(manifests []*oci.Manifest) (silent, rest []*oci.Manifest) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, m := range manifests {
		if s.digests[m.Digest] {
			silent = append(silent, m)
		} else {
			rest = append(rest, m)
		}
	}
	return silent, rest
}

func (l *Lists) listsSilentPuts(ctx context.Context) bool {
	listed, _ := l.silentPuts.listed.Get(struct{}{}, func() (bool, error) {
		err := l.listThrowaway(ctx)
		if err == nil {
			return true, nil
		}
		logrus.Debugf("the referrers API is not taken on trust: %v", err)
		return false, ctx.Err() // a trial that was cancelled has shown nothing
	})
	return listed
}

// listThrowaway stores a referrer of a made-up subject, and fails unless the API lists it.
func (l *Lists) listThrowaway(ctx context.Context) error {
	subject := oci.Describe(ocispec.MediaTypeImageManifest, []byte(rand.Text()))
	throwaway, err := l.manifests.Throwaway(ctx, subject)
	if err != nil {
		return err
	}
	// From here an interrupt must not leave it behind.
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), throwawayTimeout)
	defer cancel()
	if err := l.manifests.Put(ctx, throwaway); err != nil {
		return err
	}
	entries, _, err := l.askAPI(ctx, subject.Digest, "")
	_ = l.manifests.Delete(ctx, throwaway.Digest) // at worst it is garbage that nothing points to
	if err == nil && !oci.Lists(entries, throwaway.Digest) {
		return ErrNotListed
	}
	return err
}

// putAgain repeats the PUT of each manifest, one at a time, and returns those
// that another job has deleted in the meantime.
func (l *Lists) putAgain(ctx context.Context, manifests []*oci.Manifest, round int, required bool) (deleted []*oci.Manifest, err error) {
	if round > 0 {
		if err := parallel.Sleep(ctx, min(longestPause, firstPause<<min(round-1, 8))); err != nil {
			return nil, err
		}
	}
	for _, m := range manifests {
		exists, err := l.manifests.Has(ctx, m.Digest)
		switch {
		case exists:
			err = l.manifests.Put(ctx, m)
		case required && err == nil:
			err = Vanished(m.Digest)
		default:
			deleted = append(deleted, m)
		}
		if err != nil {
			return nil, err
		}
	}
	return deleted, nil
}

// PutSilently records a referrer whose PUT was answered without OCI-Subject.
func (l *Lists) PutSilently(ctx context.Context, m *oci.Manifest) error {
	if m.MediaType == oci.MediaTypeArtifactManifest {
		return l.confirmArtifactListed(ctx, m)
	}
	l.silentPuts.add(m.Digest)
	return nil
}

// confirmArtifactListed treats an artifact manifest that is stored but left out
// of the API as refused: the spec obliges an API to list image manifests only.
func (l *Lists) confirmArtifactListed(ctx context.Context, m *oci.Manifest) error {
	entries, hasAPI, err := l.askAPI(ctx, m.Subject.Digest, "")
	if err != nil || !hasAPI || oci.Lists(entries, m.Digest) {
		return err
	}
	if err := l.manifests.Delete(ctx, m.Digest); err != nil {
		logrus.Debugf("could not remove the unlisted manifest: %v", err)
	}
	return fmt.Errorf("%w: it stores artifact manifests but its referrers API does not list them", store.ErrFormRefused)
}
