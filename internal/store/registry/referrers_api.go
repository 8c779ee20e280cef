package registry

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strings"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/store/registry/client"
	"github.com/affix-oci/affix/internal/store/registry/referrers"
)

var errNotAList = errors.New("the answer is not a list of referrers")

// referrersAPI implements referrers.API.
type referrersAPI struct{ api *client.Repository }

func (r referrersAPI) List(ctx context.Context, subject digest.Digest, artifactType string) (entries []oci.Descriptor, err error) {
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
		return entries, nil
	case !meansNoAPI(err):
		return nil, err
	case client.Refusal(err).HasCode("NAME_UNKNOWN", "MANIFEST_INVALID"):
		return nil, referrers.ErrNothingThere
	}
	return nil, fmt.Errorf("%w: %w", referrers.ErrNoAPI, err)
}

func meansNoAPI(err error) bool {
	answer := client.Refusal(err)
	return errors.Is(err, errNotAList) ||
		answer.HasStatus(http.StatusNotFound, http.StatusBadRequest, http.StatusMethodNotAllowed, http.StatusNotAcceptable, http.StatusNotImplemented) ||
		answer.HasStatus(http.StatusUnauthorized) && answer.Header.Get("WWW-Authenticate") == ""
}
