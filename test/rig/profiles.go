package rig

import (
	"bytes"
	"encoding/json"
	"net/http"
	"net/http/httptest"
	"regexp"
	"strings"
	"sync"

	"github.com/opencontainers/go-digest"
	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/affix-oci/affix/internal/oci"
)

// Profile is a habit that hosted registries are reported to have, and a real
// registry to put it in front of.
type Profile struct {
	Backend Backend
	// Habit makes the habit afresh, since many keep state.
	Habit func() Habit
}

// Start serves the profile.
func (p Profile) Start(t T, more ...Habit) *Proxy {
	return Start(t, p.Backend, append(more, p.Habit())...)
}

const (
	putManifest     = "^PUT .*/manifests/"
	putArtifact     = putManifest + `.*oci\.artifact\.manifest`
	getReferrers    = "^GET .*/referrers/"
	referrersTagURL = `.*/manifests/sha256-[0-9a-f]{64}( |$)`
)

var (
	withAPI    = Olareg()
	withoutAPI = Olareg(NoAPI)
	anyForm    = Permissive(false)
)

func always(pattern string, handle Handler) func() Habit {
	return func() Habit { return On(pattern, handle) }
}

// refuseManifests refuses the manifests whose JSON matches.
func refuseManifests(pattern string, refuse Handler) Habit {
	matcher := regexp.MustCompile(pattern)
	return On(putManifest, func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		if matcher.Match(bodyOf(r)) {
			refuse(w, r, next)
		} else {
			next.ServeHTTP(w, r)
		}
	})
}

var (
	invalidJSON = Refusal(http.StatusMethodNotAllowed, "UNSUPPORTED", "Invalid JSON syntax")
	noArtifacts = On(putArtifact, Refusal(http.StatusBadRequest, "UNSUPPORTED", "unsupported manifest media type"))
	// The entries of an index have artifactType too, but further in.
	noArtifactType = refuseManifests(`^[^\[]*"artifactType"`, invalidJSON)
)

func noLayers(status int) func() Habit {
	return func() Habit {
		return All(noArtifacts, noArtifactType, refuseManifests(`"layers":\[\]`, Refusal(status, "UNSUPPORTED", "layers must not be empty")))
	}
}

func fixed(habits ...Habit) func() Habit { return func() Habit { return All(habits...) } }

// FormProfiles refuse a form of manifest.
var FormProfiles = map[string]Profile{
	"artifact-400":          {anyForm, fixed(noArtifacts)},
	"artifact-415":          {anyForm, always(putArtifact, Refusal(http.StatusUnsupportedMediaType, "MANIFEST_INVALID", "manifest invalid"))},
	"no-schema-version-501": {anyForm, fixed(refuseManifests(`^\{"mediaType"`, Refusal(http.StatusNotImplemented, "UNSUPPORTED", "schema version is not supported")))},
	"schema-1-403":          {anyForm, always(putArtifact, Refusal(http.StatusForbidden, "UNAUTHORIZED", "Pushing Docker images with manifest v2 schema 1 to this repository is blocked"))},
	"artifact-type-405":     {anyForm, fixed(noArtifacts, noArtifactType)},
	"subject-extras-405":    {anyForm, fixed(noArtifacts, refuseManifests(`"subject":\{[^}]*"size":\d+,`, invalidJSON))},
	"no-layers-405":         {anyForm, noLayers(http.StatusMethodNotAllowed)},
	"no-layers-400":         {anyForm, noLayers(http.StatusBadRequest)},
	"type-allow-list":       {anyForm, fixed(noArtifacts, refuseManifests(`application/spdx`, Refusal(http.StatusBadRequest, "MANIFEST_INVALID", "unknown media type: application/spdx+json")))},
}

// Immutable refuses to move a tag that exists.
func Immutable(refuse Handler) Habit {
	return On(putManifest+`[^:]*( |$)`, func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		if ask(next, r, http.MethodHead, "manifests/"+referenceOf(r)).Code == http.StatusOK {
			refuse(w, r, next)
		} else {
			next.ServeHTTP(w, r)
		}
	})
}

func sizeLimit(limit int64, refuse Handler) func() Habit {
	return always(putManifest, func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		if r.ContentLength > limit {
			refuse(w, r, next)
		} else {
			next.ServeHTTP(w, r)
		}
	})
}

// RefusalProfiles refuse manifests for reasons that no other form cures.
var RefusalProfiles = map[string]Profile{
	"immutable-400": {anyForm, fixed(Immutable(Refusal(http.StatusBadRequest, "TAG_INVALID", "the tag already exists and cannot be overwritten")))},
	"immutable-412": {anyForm, fixed(Immutable(Refusal(http.StatusPreconditionFailed, "PRECONDITION", "failed to process the request")))},
	"immutable-409": {anyForm, fixed(Immutable(Refusal(http.StatusConflict, "CONFLICT", "the tag cannot be changed")))},
	"immutable-401": {anyForm, fixed(Immutable(Refusal(http.StatusUnauthorized, "IMMUTABLE_TAG", "the tag is protected")))},
	"too-large-413": {anyForm, sizeLimit(256_000, Answer(http.StatusRequestEntityTooLarge, "text/html", "<h1>413</h1>"))},
	"too-large-400": {anyForm, sizeLimit(256_000, Refusal(http.StatusBadRequest, "MANIFEST_INVALID", "manifest payload size exceeds the limit"))},
	"blob-unknown":  {anyForm, always(putManifest, Refusal(http.StatusBadRequest, "MANIFEST_BLOB_UNKNOWN", "blob unknown to registry"))},
	"plain-401":     {anyForm, always(putManifest, Refusal(http.StatusUnauthorized, "UNAUTHORIZED", "authentication required"))},
	"plain-403":     {anyForm, always(putManifest, Refusal(http.StatusForbidden, "DENIED", "access is denied"))},
	"passing-429":   {anyForm, passing(http.StatusTooManyRequests)},
	"passing-500":   {anyForm, passing(http.StatusInternalServerError)},
	"passing-502":   {anyForm, passing(http.StatusBadGateway)},
	"passing-503":   {anyForm, passing(http.StatusServiceUnavailable)},
	"lasting-500":   {anyForm, always(putManifest, Refusal(http.StatusInternalServerError, "UNKNOWN", "something broke"))},
}

func passing(status int) func() Habit {
	return func() Habit {
		return All(On(putArtifact, First(2, Answer(status, "text/plain", "later"))), On("^PUT "+referrersTagURL, First(2, Answer(status, "text/plain", "later"))))
	}
}

// ReferrersProfiles bend the referrers API or the referrers tag.
var ReferrersProfiles = map[string]Profile{
	"no-api-text":             {withoutAPI, always(getReferrers, Answer(http.StatusNotFound, "text/plain", "404 page not found"))},
	"no-api-html":             {withoutAPI, always(getReferrers, Answer(http.StatusNotFound, "text/html", "<html>Not found</html>"))},
	"no-api-empty":            {withoutAPI, always(getReferrers, Answer(http.StatusNotFound, "", ""))},
	"no-api-manifest-unknown": {withoutAPI, always(getReferrers, Refusal(http.StatusNotFound, "MANIFEST_UNKNOWN", "manifest unknown"))},
	"no-api-401":              {withoutAPI, always(getReferrers, Refusal(http.StatusUnauthorized, "UNAUTHORIZED", "un-recognized request"))},
	"no-api-redirect": {withoutAPI, fixed(
		On(getReferrers, func(w http.ResponseWriter, r *http.Request, _ http.Handler) {
			http.Redirect(w, r, "/home", http.StatusTemporaryRedirect)
		}),
		On("^GET /home", Answer(http.StatusOK, "text/html", "<html>Welcome</html>")))},
	"silent-cached-api": {withAPI, func() Habit {
		return All(noSubjectHeader, On(getReferrers, cached()))
	}},
	"api-wants-the-subject": {withAPI, fixed(noSubjectHeader, On(getReferrers, func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		if ask(next, r, http.MethodHead, "manifests/"+referenceOf(r)).Code == http.StatusNotFound {
			Refuse(w, http.StatusBadRequest, "MANIFEST_INVALID", "manifest invalid")
		} else {
			next.ServeHTTP(w, r)
		}
	}))},
	"api-lists-nothing": {withoutAPI, always(getReferrers, Answer(http.StatusOK, ocispec.MediaTypeImageIndex, `{"manifests":[]}`))},
	"subject-header-without-api": {withoutAPI, always(putManifest, func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		if m, err := oci.Parse(bodyOf(r), "", digest.Canonical); err == nil && m.Subject != nil {
			w.Header().Set("OCI-Subject", string(m.Subject.Digest))
		}
		next.ServeHTTP(w, r)
	})},
	"sloppy-list": {withAPI, always(getReferrers, sloppyList)},
	"plus-as-space": {withAPI, always(getReferrers, func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		r.URL.RawQuery = strings.ReplaceAll(r.URL.RawQuery, "+", "%20")
		next.ServeHTTP(w, r)
	})},
	"tag-gives-subject": {withoutAPI, always("^(GET|HEAD) "+referrersTagURL, func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		if ask(next, r, http.MethodHead, "manifests/"+referenceOf(r)).Code == http.StatusNotFound {
			r.URL.Path = strings.Replace(r.URL.Path, "sha256-", "sha256:", 1)
		}
		next.ServeHTTP(w, r)
	})},
	"tag-always-gives-subject": {withoutAPI, always("^(GET|HEAD) "+referrersTagURL, func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		r.URL.Path = strings.Replace(r.URL.Path, "sha256-", "sha256:", 1)
		next.ServeHTTP(w, r)
	})},
	"bare-tag-entries": {withoutAPI, always("^PUT /v2/app"+referrersTagURL, bareEntries)},
}

var noSubjectHeader = On(putManifest, EditHeader(func(status int, h http.Header) int {
	h.Del("OCI-Subject")
	return status
}))

// cached answers each URL as it did the first time, as a cache would all through a test.
func cached() Handler {
	var mu sync.Mutex
	answers := map[string]*httptest.ResponseRecorder{}
	return func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		mu.Lock()
		defer mu.Unlock()
		if answers[r.RequestURI] == nil {
			answers[r.RequestURI] = httptest.NewRecorder()
			next.ServeHTTP(answers[r.RequestURI], r)
		}
		replay(w, r, answers[r.RequestURI])
	}
}

// sloppyList records the wrong type and size, filters by that type, and writes an empty list as {}.
func sloppyList(w http.ResponseWriter, r *http.Request, next http.Handler) {
	Rewrite(func(r *http.Request, answer *httptest.ResponseRecorder) {
		var index ocispec.Index
		_ = json.Unmarshal(answer.Body.Bytes(), &index)
		for i := range index.Manifests {
			index.Manifests[i].ArtifactType, index.Manifests[i].Size = ocispec.MediaTypeEmptyJSON, 12345
		}
		body, _ := json.Marshal(index)
		if len(index.Manifests) == 0 || r.URL.Query().Has("artifactType") {
			body = []byte("{}")
		}
		answer.Header().Set("Content-Type", "application/json")
		answer.Body = bytes.NewBuffer(body)
	})(w, r, next)
}

// bareEntries leaves the earlier entries of a referrers tag as a careless client writes them.
func bareEntries(w http.ResponseWriter, r *http.Request, next http.Handler) {
	var index ocispec.Index
	_ = json.Unmarshal(bodyOf(r), &index)
	for i := range max(0, len(index.Manifests)-1) {
		index.Manifests[i].ArtifactType, index.Manifests[i].Annotations = ocispec.MediaTypeEmptyJSON, nil
	}
	body, _ := json.Marshal(index)
	setBody(r, body)
	next.ServeHTTP(w, r)
}
