package serve

import (
	"encoding/json"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"github.com/opencontainers/go-digest"
	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/affix-oci/affix/internal/oci"
)

type catalog struct {
	Repositories []string `json:"repositories"`
}

type tagList struct {
	Name string   `json:"name"`
	Tags []string `json:"tags"`
}

func (r *Registry) sendCatalog(w http.ResponseWriter, req *http.Request) error {
	var names []string
	for _, listed := range r.Catalog() {
		names = append(names, listed.Name)
	}
	names, err := page(w, req, names)
	if err != nil {
		return err
	}
	return sendJSON(w, "application/json", catalog{names})
}

func (r repository) sendTags(w http.ResponseWriter, req *http.Request, name string) error {
	tags, err := r.tags(req.Context())
	if err == nil {
		tags, err = page(w, req, tags)
	}
	if err != nil {
		return err
	}
	return sendJSON(w, "application/json", tagList{name, tags})
}

// page returns the part of a sorted list that n and last ask for, and links to the rest.
func page(w http.ResponseWriter, req *http.Request, names []string) ([]string, error) {
	query := req.URL.Query()
	start, found := slices.BinarySearch(names, query.Get("last"))
	if found {
		start++
	}
	names = append([]string{}, names[start:]...) // so that JSON has an array
	if query.Get("n") == "" {
		return names, nil
	}
	n, err := strconv.Atoi(query.Get("n"))
	if err != nil || n < 0 {
		return nil, &refusal{http.StatusBadRequest, "UNSUPPORTED", "n must be a number of entries"}
	}
	if n > 0 && n < len(names) {
		linkAfter(w, req, names[n-1])
	}
	return names[:min(n, len(names))], nil
}

func linkAfter(w http.ResponseWriter, req *http.Request, last string) {
	query := req.URL.Query()
	query.Set("last", last)
	w.Header().Set("Link", fmt.Sprintf(`<%s>; rel="next"`, &url.URL{Path: req.URL.Path, RawQuery: query.Encode()}))
}

// referrersPageSize stays below what clients accept for an index. Pages are as large as that allows, since cosign reads only the first.
const referrersPageSize = oci.MaxManifestSize - 1<<10

func (r repository) sendReferrers(w http.ResponseWriter, req *http.Request, subject digest.Digest) error {
	referrers, err := r.referrers(req.Context(), subject)
	if err != nil {
		return err
	}
	query := req.URL.Query()
	// A plus that a client has not escaped arrives as a space, which no media type has.
	wanted, last := strings.ReplaceAll(query.Get("artifactType"), " ", "+"), digest.Digest(query.Get("last"))
	if wanted != "" {
		w.Header().Set("OCI-Filters-Applied", "artifactType")
	}
	referrers = slices.DeleteFunc(referrers, func(referrer oci.Descriptor) bool {
		isOtherType := wanted != "" && referrer.ArtifactType != wanted
		return isOtherType || referrer.Digest <= last
	})
	size := 0
	for i, referrer := range referrers {
		encoded, _ := json.Marshal(referrer) // a descriptor always encodes
		if size += len(encoded) + len(","); size > referrersPageSize && i > 0 {
			linkAfter(w, req, string(referrers[i-1].Digest))
			referrers = referrers[:i]
			break
		}
	}
	return sendJSON(w, ocispec.MediaTypeImageIndex, oci.NewIndex(referrers))
}

func sendJSON[T catalog | tagList | ocispec.Index | struct{}](w http.ResponseWriter, mediaType string, value T) error {
	body, err := json.Marshal(value)
	if err != nil {
		return err
	}
	w.Header().Set("Content-Type", mediaType)
	w.Header().Set("Content-Length", strconv.Itoa(len(body)))
	_, _ = w.Write(body) // the client has left
	return nil
}
