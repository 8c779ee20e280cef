package registry

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strings"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/notice"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/store/registry/client"
	"github.com/affix-oci/affix/internal/store/registry/referrers"
)

var errNotAList = errors.New("the answer is not a list of referrers")

// referrersAPI implements referrers.API.
type referrersAPI struct{ api *client.Repository }

// List asks twice before it takes any answer but 404 to mean that there is no API. A proxy gives the same answers for a passing fault.
func (r referrersAPI) List(ctx context.Context, subject digest.Digest, artifactType string) ([]oci.Descriptor, error) {
	entries, err := r.listOnce(ctx, subject, artifactType)
	if errors.Is(err, referrers.ErrNoAPI) && !errors.Is(err, referrers.ErrNoRoute) {
		entries, err = r.listOnce(ctx, subject, artifactType)
	}
	// Unlike 405 or 501, a 400 does not say that there is no such API.
	if errors.Is(err, referrers.ErrNoAPI) && client.Refusal(err).HasStatus(http.StatusBadRequest) {
		notice.Warnf(ctx, "a registry answers 400 for referrers, and is taken to have no referrers API; if it has one, attachments are missed")
	}
	return entries, err
}

func (r referrersAPI) listOnce(ctx context.Context, subject digest.Digest, artifactType string) (entries []oci.Descriptor, err error) {
	path := "referrers/" + string(subject)
	if artifactType != "" {
		path += "?artifactType=" + url.QueryEscape(artifactType)
	}
	var pagesRead int
	seen := map[digest.Digest]bool{}
	err = r.api.Pages(ctx, r.api.Request(http.MethodGet, path), func(page client.Answer) error {
		var list struct {
			SchemaVersion int
			Manifests     *validEntries
		}
		if err := json.Unmarshal(page.Body, &list); err != nil {
			if pagesRead == 0 && !strings.Contains(page.MediaType(), "json") {
				return errNotAList
			}
			return fault.Check.Errorf("the referrers of %s are not a valid list: %w", subject, err)
		}
		if pagesRead++; list.Manifests == nil {
			if pagesRead > 1 && list.SchemaVersion == 0 { // as a first page, it is how some registries write an empty list
				return fault.Check.Errorf("page %d of the referrers of %s is not a list", pagesRead, subject)
			}
			return nil
		}
		for _, entry := range *list.Manifests {
			if !seen[entry.Digest] {
				seen[entry.Digest] = true
				entries = append(entries, entry)
			}
		}
		return nil
	})
	switch {
	case err == nil:
		return entries, nil
	case !meansNoAPI(err):
		return nil, err
	case client.Refusal(err).HasCode("NAME_UNKNOWN", "MANIFEST_INVALID"):
		return nil, referrers.ErrNothingThere
	case client.Refusal(err).HasStatus(http.StatusNotFound) && len(client.Refusal(err).Codes) > 0:
		return nil, fmt.Errorf("%w: %w", referrers.ErrNoRouteOrNoList, err)
	case client.Refusal(err).HasStatus(http.StatusNotFound):
		return nil, fmt.Errorf("%w: %w", referrers.ErrNoRoute, err)
	}
	return nil, fmt.Errorf("%w: %w", referrers.ErrNoAPI, err)
}

// validEntries drops what has no digest while it is read, so that a page of "{}" takes no memory.
type validEntries []oci.Descriptor

func (v *validEntries) UnmarshalJSON(data []byte) error {
	decoder := json.NewDecoder(bytes.NewReader(data))
	if first, err := decoder.Token(); err != nil || first != nil && first != json.Delim('[') {
		return errors.New(`"manifests" is not an array`)
	}
	for decoder.More() {
		var entry oci.Descriptor
		if err := decoder.Decode(&entry); err != nil {
			return err
		}
		if entry.Digest.Validate() == nil {
			*v = append(*v, entry)
		}
	}
	return nil
}

func meansNoAPI(err error) bool {
	answer := client.Refusal(err)
	return errors.Is(err, errNotAList) ||
		answer.HasStatus(http.StatusNotFound, http.StatusBadRequest, http.StatusMethodNotAllowed, http.StatusNotAcceptable, http.StatusNotImplemented) ||
		answer.HasStatus(http.StatusUnauthorized) && answer.Header.Get("WWW-Authenticate") == ""
}
