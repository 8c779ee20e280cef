package rig

import (
	"bytes"
	"crypto/rand"
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"
)

const (
	patchUpload  = "^PATCH "
	uploadStatus = "^GET .*/blobs/uploads/"
	anyUpload    = "/blobs/uploads/"
	getBlob      = "^GET .*/blobs/sha256:"
	getTags      = "^GET .*/tags/list"
)

// NoSinglePost ignores a blob offered in the request that opens an upload.
var NoSinglePost = On("^POST .*digest=", func(w http.ResponseWriter, r *http.Request, next http.Handler) {
	r.URL.RawQuery = ""
	setBody(r, nil)
	next.ServeHTTP(w, r)
})

func when(pattern string, condition func(*http.Request) bool, handle Handler) Habit {
	return On(pattern, func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		if condition(r) {
			handle(w, r, next)
		} else {
			next.ServeHTTP(w, r)
		}
	})
}

func editLocation(edit func(*url.URL)) Habit {
	return On(anyUpload, EditHeader(func(status int, h http.Header) int {
		if location, err := url.Parse(h.Get("Location")); err == nil && strings.Contains(location.Path, anyUpload) {
			edit(location)
			h.Set("Location", location.String())
		}
		return status
	}))
}

func editRange(pattern string, edit func(last int64) string) Habit {
	return On(pattern, EditHeader(func(status int, h http.Header) int {
		if last, err := strconv.ParseInt(strings.TrimPrefix(h.Get("Range"), "0-"), 10, 64); err == nil {
			h.Set("Range", edit(last))
		}
		return status
	}))
}

// afterPatch matches the requests to an upload that has had a PATCH.
func afterPatch(pattern string, handle Handler) Habit {
	var patched sync.Map
	return All(
		when(pattern, func(r *http.Request) bool { _, seen := patched.Load(referenceOf(r)); return seen }, handle),
		On(patchUpload, func(w http.ResponseWriter, r *http.Request, next http.Handler) {
			patched.Store(referenceOf(r), true)
			next.ServeHTTP(w, r)
		}))
}

// BodyLimit refuses large requests with a page, as a proxy does.
func BodyLimit(limit int64) Habit {
	return when("", func(r *http.Request) bool { return r.ContentLength > limit },
		Answer(http.StatusRequestEntityTooLarge, "text/html", "<html>413 Request Entity Too Large</html>"))
}

func noEmptyBlob(status int) func() Habit {
	return always("^(POST|PUT) .*digest=sha256(:|%3A)e3b0c44298fc", Refusal(status, "BLOB_UPLOAD_INVALID", "the blob is empty"))
}

func hasRange(r *http.Request) bool { return r.Header.Get("Range") != "" }

// TransferProfiles bend uploads, downloads, rates and tag lists. Sizes are scaled down.
var TransferProfiles = map[string]Profile{
	"small-chunks-only": {withAPI, fixed(
		when(patchUpload, func(r *http.Request) bool { return r.Header.Get("Content-Range") != "" && r.ContentLength > 4<<20 },
			Refusal(http.StatusRequestedRangeNotSatisfiable, "BLOB_UPLOAD_INVALID", "the chunk is larger than 4 MiB")),
		editLocation(func(u *url.URL) { u.Scheme, u.Host = "", "" }),
		On(uploadStatus, func(w http.ResponseWriter, r *http.Request, _ http.Handler) {
			http.Redirect(w, r, "/v2/", http.StatusSeeOther)
		}))},
	"chunk-minimum": {withAPI, func() Habit {
		var short sync.Map // only the last chunk may be short
		return All(
			when(patchUpload, func(r *http.Request) bool {
				_, hadShort := short.Load(referenceOf(r))
				if r.ContentLength < 10<<20 {
					short.Store(referenceOf(r), true)
				}
				return hadShort
			}, Refusal(http.StatusInternalServerError, "UNKNOWN", "a part was too small")),
			On("^POST ", EditHeader(func(status int, h http.Header) int { h.Set("OCI-Chunk-Min-Length", "10485760"); return status })),
			editRange(patchUpload, func(int64) string { return "bytes=0-0" }),
			On(patchUpload, EditHeader(func(status int, _ http.Header) int {
				if status == http.StatusAccepted {
					return http.StatusCreated
				}
				return status
			})),
			On(uploadStatus, Refusal(http.StatusNotFound, "BLOB_UPLOAD_UNKNOWN", "not found")))
	}},
	"range-with-unit": {withAPI, fixed(editRange(anyUpload, func(last int64) string { return fmt.Sprintf("bytes=0-%d", last) }))},
	"stale-range":     {withAPI, fixed(editRange(anyUpload, func(last int64) string { return fmt.Sprintf("0-%d", last/2) }))},
	"one-patch-only": {withAPI, func() Habit {
		return All(
			On("^[A-Z]+ /elsewhere/", func(w http.ResponseWriter, r *http.Request, next http.Handler) {
				r.URL.Path = strings.TrimPrefix(r.URL.Path, "/elsewhere")
				next.ServeHTTP(w, r)
			}),
			editLocation(func(u *url.URL) { u.Path = "/elsewhere" + u.Path }),
			afterPatch(patchUpload, unsupported))
	}},
	"closing-body-dropped": {withAPI, func() Habit {
		return afterPatch("^PUT .*"+anyUpload, func(w http.ResponseWriter, r *http.Request, next http.Handler) {
			if r.ContentLength > 0 {
				w.WriteHeader(http.StatusCreated)
			} else {
				next.ServeHTTP(w, r)
			}
		})
	}},
	"offset-one-ahead": {withAPI, fixed(editRange(anyUpload, func(last int64) string { return fmt.Sprintf("0-%d", last+1) }))},
	"status-cancels": {withAPI, always(uploadStatus, func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		ask(next, r, http.MethodDelete, "blobs/uploads/"+referenceOf(r))
		Refuse(w, http.StatusNotFound, "BLOB_UPLOAD_INVALID", "blob upload invalid")
	})},
	"body-limit":          {withAPI, fixed(BodyLimit(5 << 20))},
	"no-patch":            {withAPI, always(patchUpload, unsupported)},
	"single-post-refused": {withAPI, always("^POST .*digest=", Refusal(http.StatusBadRequest, "UNSUPPORTED", "no body expected"))},
	"single-post-ignored": {withAPI, fixed(NoSinglePost)},
	"empty-blob-400":      {withAPI, noEmptyBlob(http.StatusBadRequest)},
	"empty-blob-404":      {withAPI, noEmptyBlob(http.StatusNotFound)},
	"empty-blob-500":      {withAPI, noEmptyBlob(http.StatusInternalServerError)},
	"mount-declined": {withAPI, always("^POST .*mount=", func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		r.URL.RawQuery = ""
		next.ServeHTTP(w, r)
	})},
	"mount-denied": {withAPI, always("^POST .*mount=", Refusal(http.StatusUnauthorized, "UNAUTHORIZED", "no access to the source"))},
	"range-ignored": {withAPI, always(getBlob, func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		r.Header.Del("Range")
		next.ServeHTTP(w, r)
	})},
	"range-500":      {withAPI, fixed(when(getBlob, hasRange, Answer(http.StatusInternalServerError, "text/plain", "oops")))},
	"put-rate-limit": {withAPI, func() Habit { return PerSecond(putManifest, 10) }},
	"retry-after":    {withAPI, func() Habit { return RetryAfter("^POST ", 1) }},
	"tokens-expire":  {withAPI, func() Habit { return Tokens(25) }},
	"tags-unsorted": {withAPI, always(getTags, func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		r.URL.RawQuery = ""
		Rewrite(func(_ *http.Request, answer *httptest.ResponseRecorder) {
			var list struct {
				Tags []string `json:"tags"`
			}
			_ = json.Unmarshal(answer.Body.Bytes(), &list)
			slices.Reverse(list.Tags)
			if len(list.Tags) == 0 {
				list.Tags = nil
			}
			body, _ := json.Marshal(list)
			answer.Body = bytes.NewBuffer(body)
		})(w, r, next)
	})},
	"tags-paged": {withAPI, always(getTags, func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		query := r.URL.Query()
		if n, _ := strconv.Atoi(query.Get("n")); n > 1000 {
			Refuse(w, http.StatusMethodNotAllowed, "UNSUPPORTED", "n must be at most 1000")
			return
		}
		query.Set("n", "2")
		r.URL.RawQuery = query.Encode()
		next.ServeHTTP(w, r)
	})},
}

// PerSecond answers 429 to the matching requests above a rate.
func PerSecond(pattern string, limit int) Habit {
	var mu sync.Mutex
	var recent []time.Time
	return when(pattern, func(*http.Request) bool {
		mu.Lock()
		defer mu.Unlock()
		recent = slices.DeleteFunc(recent, func(at time.Time) bool { return time.Since(at) > time.Second })
		if len(recent) >= limit {
			return true
		}
		recent = append(recent, time.Now())
		return false
	}, Refusal(http.StatusTooManyRequests, "TOOMANYREQUESTS", "rate exceeded"))
}

// RetryAfter asks the first matching request to wait, and turns that request
// away for good if it comes back early.
func RetryAfter(pattern string, seconds int) Habit {
	var mu sync.Mutex
	var asked string
	var until time.Time
	return On(pattern, func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		mu.Lock()
		first, early := asked == "", asked == describe(r) && time.Now().Before(until)
		if first {
			asked, until = describe(r), time.Now().Add(time.Duration(seconds)*time.Second)
		}
		mu.Unlock()
		switch {
		case first:
			w.Header().Set("Retry-After", strconv.Itoa(seconds))
			Refuse(w, http.StatusTooManyRequests, "TOOMANYREQUESTS", "slow down")
		case early:
			Refuse(w, http.StatusForbidden, "DENIED", "Retry-After was not honoured")
		default:
			next.ServeHTTP(w, r)
		}
	})
}

// SignedStorage redirects blob downloads to another host, which rejects
// Authorization and serves each URL only once.
func SignedStorage(t T, registry *Proxy, more ...Habit) Habit {
	var valid sync.Map
	storage := Start(t, registry.Behind, All(more...), On("", func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		if _, ok := valid.LoadAndDelete(r.URL.Query().Get("signature")); !ok || r.Header.Get("Authorization") != "" {
			Answer(http.StatusForbidden, "application/xml", "<Error>"+r.URL.String()+"</Error>")(w, r, next)
			return
		}
		next.ServeHTTP(w, r)
	}))
	return On(getBlob, func(w http.ResponseWriter, r *http.Request, _ http.Handler) {
		signature := "secret-" + rand.Text()
		valid.Store(signature, true)
		http.Redirect(w, r, "http://"+storage.Host+r.URL.Path+"?signature="+signature, http.StatusTemporaryRedirect)
	})
}
