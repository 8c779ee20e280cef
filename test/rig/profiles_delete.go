package rig

import (
	"encoding/json"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync"

	"github.com/opencontainers/go-digest"
	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/affix-oci/affix/internal/oci"
)

const (
	deleteDigest = "^DELETE .*/manifests/sha256:"
	deleteTag    = "^DELETE .*/manifests/[^:]*$"
)

var unsupported = Refusal(http.StatusMethodNotAllowed, "UNSUPPORTED", "the operation is unsupported")

// NoTagDeletes deletes only by digest, as distribution 2.8 does.
var NoTagDeletes = On(deleteTag, Refusal(http.StatusBadRequest, "DIGEST_INVALID", "provided digest did not match uploaded content"))

// DeleteProfiles refuse deletes, or delete more than was asked.
var DeleteProfiles = map[string]Profile{
	"no-delete":               {withoutAPI, always("^DELETE ", unsupported)},
	"listed-405":              {withoutAPI, refusedWhileListed(unsupported)},
	"listed-409":              {withoutAPI, refusedWhileListed(Refusal(http.StatusConflict, "MANIFEST_REFERENCED", "manifest is referenced by a manifest list"))},
	"listed-412":              {withoutAPI, refusedWhileListed(Refusal(http.StatusPreconditionFailed, "VIOLATEFOREIGNKEYCONSTRAINT", "it is referenced by others"))},
	"tagged-403":              {withoutAPI, fixed(refusedWhileTagged(Refusal(http.StatusForbidden, "DENIED", "it is still referenced")), On(deleteTag, unsupported))},
	"tagged-400":              {withoutAPI, fixed(refusedWhileTagged(Refusal(http.StatusBadRequest, "GOOGLE_MANIFEST_DANGLING_TAG", "it is still referenced by a tag")))},
	"tag-takes-manifest":      {withoutAPI, fixed(TagTakesManifest)},
	"subject-takes-referrers": {withAPI, fixed(SubjectTakesReferrers)},
	"no-tag-deletes":          {withoutAPI, fixed(NoTagDeletes)},
	"moved-tag-drops":         {withAPI, fixed(dropsUntagged(putManifest + `[^:]*( |$)`))},
	"lost-tag-drops":          {withoutAPI, fixed(dropsUntagged(`^(PUT|DELETE) .*/manifests/[^:]*( |$)`))},
	"only-moves-and-drops":    {withAPI, fixed(NoTagDeletes, dropsUntagged(putManifest+`[^:]*( |$)`))},
}

// TagTakesManifest deletes the manifest, with all its tags, when asked to delete one of them.
var TagTakesManifest = On(deleteTag, func(w http.ResponseWriter, r *http.Request, next http.Handler) {
	if d := digestOfTag(next, r, referenceOf(r)); d != "" {
		r.URL.Path = strings.TrimSuffix(r.URL.Path, referenceOf(r)) + d
		r.RequestURI = r.URL.Path
	}
	next.ServeHTTP(w, r)
})

// SubjectTakesReferrers deletes the referrers of a manifest with it, at every depth.
var SubjectTakesReferrers = On(deleteDigest, func(w http.ResponseWriter, r *http.Request, next http.Handler) {
	deleteReferrers(next, r, referenceOf(r))
	next.ServeHTTP(w, r)
})

// dropsUntagged deletes a manifest when a matching request takes its last tag, even while an index
// lists it. An index takes along its untagged children that no tagged index lists, as in zot 2.1.20.
func dropsUntagged(pattern string) Habit {
	return On(pattern, func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		old := digestOfTag(next, r, referenceOf(r))
		Rewrite(func(*http.Request, *httptest.ResponseRecorder) {
			if old != "" && !isTagged(next, r, old) {
				children := childrenOf(next, r, old)
				ask(next, r, http.MethodDelete, "manifests/"+old)
				for _, child := range children {
					if r.Method == http.MethodPut && !isTagged(next, r, child) && !isInTaggedIndex(next, r, child) {
						ask(next, r, http.MethodDelete, "manifests/"+child)
					}
				}
			}
		})(w, r, next)
	})
}

func allTags(next http.Handler, r *http.Request) []string {
	var list struct{ Tags []string }
	_ = json.Unmarshal(ask(next, r, http.MethodGet, "tags/list").Body.Bytes(), &list)
	return list.Tags
}

func isTagged(next http.Handler, r *http.Request, d string) bool {
	return slices.ContainsFunc(allTags(next, r), func(tag string) bool { return digestOfTag(next, r, tag) == d })
}

func isInTaggedIndex(next http.Handler, r *http.Request, d string) bool {
	return slices.ContainsFunc(allTags(next, r), func(tag string) bool { return slices.Contains(childrenOf(next, r, tag), d) })
}

// childrenOf returns the platforms of an index. The entries of a listing have no platform.
func childrenOf(next http.Handler, r *http.Request, reference string) (children []string) {
	var index ocispec.Index
	_ = json.Unmarshal(ask(next, r, http.MethodGet, "manifests/"+reference).Body.Bytes(), &index)
	for _, entry := range index.Manifests {
		if entry.Platform != nil {
			children = append(children, string(entry.Digest))
		}
	}
	return children
}

func digestOfTag(next http.Handler, r *http.Request, tag string) string {
	return ask(next, r, http.MethodHead, "manifests/"+tag).Header().Get("Docker-Content-Digest")
}

func deleteReferrers(next http.Handler, r *http.Request, subject string) {
	var index ocispec.Index
	_ = json.Unmarshal(ask(next, r, http.MethodGet, "referrers/"+subject).Body.Bytes(), &index)
	for _, entry := range index.Manifests {
		deleteReferrers(next, r, string(entry.Digest))
		ask(next, r, http.MethodDelete, "manifests/"+string(entry.Digest))
	}
}

// refusedWhileListed remembers every index that was pushed and not deleted, tagged or not.
func refusedWhileListed(refuse Handler) func() Habit {
	return func() Habit {
		var mu sync.Mutex
		indexes := map[[2]string][]oci.Descriptor{}
		return On("^(PUT|DELETE) .*/manifests/", func(w http.ResponseWriter, r *http.Request, next http.Handler) {
			mu.Lock()
			defer mu.Unlock()
			if m, err := oci.Parse(bodyOf(r), "", digest.Canonical); err == nil {
				indexes[[2]string{repositoryOf(r), string(m.Digest)}] = m.Children
			}
			if r.Method == http.MethodDelete {
				for key, children := range indexes {
					if key[0] == repositoryOf(r) && oci.Lists(children, digest.Digest(referenceOf(r))) {
						refuse(w, r, next)
						return
					}
				}
				delete(indexes, [2]string{repositoryOf(r), referenceOf(r)})
			}
			next.ServeHTTP(w, r)
		})
	}
}

func refusedWhileTagged(refuse Handler) Habit {
	return On(deleteDigest, func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		if isTagged(next, r, referenceOf(r)) {
			refuse(w, r, next)
		} else {
			next.ServeHTTP(w, r)
		}
	})
}
