package registry

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/opencontainers/go-digest"
	"github.com/sirupsen/logrus"

	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/parallel"
	"github.com/affix-oci/affix/internal/store"
	"github.com/affix-oci/affix/internal/store/registry/client"
	"github.com/affix-oci/affix/internal/store/registry/referrers"
)

// absentDigest names nothing, so asking about it changes and caches nothing.
var absentDigest = digest.NewDigestFromEncoded(digest.SHA256, strings.Repeat("0", 64))

// Referrers implements store.Store.
func (r *Repository) Referrers(ctx context.Context, subject digest.Digest, artifactType string) ([]oci.Descriptor, error) {
	entries, hasAPI, err := r.askAPI(ctx, subject, artifactType)
	if err == nil && hasAPI && artifactType != "" && len(entries) == 0 {
		// A registry that records the wrong types also filters by them.
		entries, hasAPI, err = r.askAPI(ctx, subject, "")
	}
	if err != nil || hasAPI {
		return entries, err
	}
	var index referrers.Index
	err = client.Retry(ctx, func() error {
		index, err = referrersTag{r, subject}.Read(ctx)
		return err
	})
	if errors.Is(err, ErrReferrersTagTaken) {
		logrus.Warn(err)
		return nil, nil
	}
	return index.Entries, err
}

// HasReferrersAPI reports whether referrers are kept by the registry.
func (r *Repository) HasReferrersAPI(ctx context.Context) (bool, error) {
	if mode := ReferrersMode(r.referrersMode.Load()); mode != DetectReferrers {
		return mode == ReferrersAPI, nil
	}
	_, hasAPI, err := r.askAPI(ctx, absentDigest, "")
	return hasAPI, err
}

var errNotAList = errors.New("the answer is not a list of referrers")

// askAPI lists referrers through the API, and learns from the answer whether there is one.
func (r *Repository) askAPI(ctx context.Context, subject digest.Digest, artifactType string) (entries []oci.Descriptor, hasAPI bool, err error) {
	if ReferrersMode(r.referrersMode.Load()) == ReferrersTag {
		return nil, false, nil
	}
	path := "referrers/" + string(subject)
	if artifactType != "" {
		path += "?artifactType=" + url.QueryEscape(artifactType)
	}
	var pagesRead int
	seen := map[digest.Digest]bool{}
	err = r.api.Pages(ctx, r.api.Request(http.MethodGet, path), func(page client.Answer) (bool, error) {
		var list struct{ Manifests []oci.Descriptor }
		if err := json.Unmarshal(page.Body, &list); err != nil {
			if pagesRead == 0 && !strings.Contains(page.MediaType(), "json") {
				return false, errNotAList
			}
			return false, fault.Check.Errorf("the referrers of %s are not a valid list: %w", subject, err)
		}
		pagesRead++
		before := len(entries)
		for _, entry := range list.Manifests {
			if entry.Digest.Validate() == nil && !seen[entry.Digest] {
				seen[entry.Digest] = true
				entries = append(entries, entry)
			}
		}
		return len(entries) > before, nil
	})
	switch {
	case err == nil:
		r.referrersMode.Store(int32(ReferrersAPI))
		return entries, true, nil
	case !meansNoAPI(err):
		return nil, false, err
	case client.Refusal(err).HasCode("NAME_UNKNOWN", "MANIFEST_INVALID"):
		// A repository or a subject that is not there yet tells nothing about the registry.
	case r.opts.Referrers == ReferrersAPI:
		return nil, false, fmt.Errorf("%w: %w", ErrNoReferrersAPI, err)
	default:
		r.referrersMode.CompareAndSwap(int32(DetectReferrers), int32(ReferrersTag))
	}
	return nil, false, nil
}

func meansNoAPI(err error) bool {
	answer := client.Refusal(err)
	return errors.Is(err, errNotAList) ||
		answer.HasStatus(http.StatusNotFound, http.StatusBadRequest, http.StatusMethodNotAllowed, http.StatusNotAcceptable, http.StatusNotImplemented) ||
		answer.HasStatus(http.StatusUnauthorized) && answer.Header.Get("WWW-Authenticate") == ""
}

// UpdateReferrers implements store.Store. All subjects proceed at once, so their waits overlap.
func (r *Repository) UpdateReferrers(ctx context.Context, changes store.Changes) error {
	writer := referrers.NewWriter(r.opts.ReferrersWait)
	subjects := slices.Sorted(maps.Keys(changes))
	return parallel.Limited(ctx, max(1, len(subjects)), subjects, func(ctx context.Context, subject digest.Digest) error {
		err := r.updateSubject(ctx, writer, subject, *changes[subject])
		if errors.Is(err, ErrReferrersTagTaken) && len(changes[subject].Add) == 0 {
			return nil // it lists nothing that could be removed
		}
		if err != nil {
			return fmt.Errorf("update the referrers of %s: %w", subject, err)
		}
		return nil
	})
}

func (r *Repository) updateSubject(ctx context.Context, writer *referrers.Writer, subject digest.Digest, change store.Change) error {
	hasAPI, err := r.confirmInAPI(ctx, subject, change)
	if err != nil {
		return err
	}
	edit := referrers.Edit{Remove: change.Remove, Required: change.Required, Tidy: change.Tidy || len(change.Remove) > 0}
	for _, m := range change.Correct {
		edit.Add = append(edit.Add, m.Entry())
	}
	tag := referrersTag{r, subject}
	if !hasAPI {
		for _, m := range change.Add {
			edit.Add = append(edit.Add, m.Entry())
		}
		return writer.Apply(ctx, tag, edit)
	}
	if len(edit.Add) == 0 && !edit.Tidy {
		return nil
	}
	// A tag from before the registry had the API must not go on listing what is gone.
	if _, err := r.Resolve(ctx, oci.ReferrersTag(subject)); err != nil {
		return fault.NotFound.Ignore(err)
	}
	return writer.Apply(ctx, tag, edit)
}
