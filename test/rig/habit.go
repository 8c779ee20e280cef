package rig

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/http/httptest"
	"path"
	"regexp"
	"strconv"
	"strings"
	"sync/atomic"

	"github.com/affix-oci/affix/internal/oci"
)

// Handler answers a request itself, or passes it to next.
type Handler func(w http.ResponseWriter, r *http.Request, next http.Handler)

// On hands handle the requests whose method, URL and content type match pattern.
func On(pattern string, handle Handler) Habit {
	matcher := regexp.MustCompile(pattern)
	return func(next http.Handler) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if matcher.MatchString(describe(r)) {
				handle(w, r, next)
			} else {
				next.ServeHTTP(w, r)
			}
		})
	}
}

// All joins habits into one.
func All(habits ...Habit) Habit {
	return func(next http.Handler) http.Handler {
		for i := range habits {
			next = habits[len(habits)-1-i](next)
		}
		return next
	}
}

// First lets handle have only the first n requests.
func First(n int64, handle Handler) Handler {
	var seen atomic.Int64
	return func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		if seen.Add(1) <= n {
			handle(w, r, next)
		} else {
			next.ServeHTTP(w, r)
		}
	}
}

// Refuse writes an error in the form of the distribution spec.
func Refuse(w http.ResponseWriter, status int, code, message string) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	fmt.Fprintf(w, `{"errors":[{"code":%q,"message":%q}]}`, code, message)
}

// Refusal is a handler that always refuses.
func Refusal(status int, code, message string) Handler {
	return func(w http.ResponseWriter, _ *http.Request, _ http.Handler) { Refuse(w, status, code, message) }
}

// Answer is a handler that always gives this body.
func Answer(status int, contentType, body string) Handler {
	return func(w http.ResponseWriter, _ *http.Request, _ http.Handler) {
		w.Header().Set("Content-Type", contentType)
		w.WriteHeader(status)
		_, _ = io.WriteString(w, body)
	}
}

// Rewrite lets change edit the whole answer of the registry.
func Rewrite(change func(r *http.Request, answer *httptest.ResponseRecorder)) Handler {
	return func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		answer := httptest.NewRecorder()
		next.ServeHTTP(answer, r)
		change(r, answer)
		replay(w, r, answer)
	}
}

func replay(w http.ResponseWriter, r *http.Request, answer *httptest.ResponseRecorder) {
	maps.Copy(w.Header(), answer.Header())
	if r.Method != http.MethodHead {
		w.Header().Set("Content-Length", strconv.Itoa(answer.Body.Len()))
	}
	w.WriteHeader(answer.Code)
	_, _ = w.Write(answer.Body.Bytes())
}

// ask sends a request of the proxy's own to the repository that r is about.
func ask(next http.Handler, r *http.Request, method, suffix string) *httptest.ResponseRecorder {
	own := httptest.NewRequestWithContext(r.Context(), method, "http://"+r.Host+"/v2/"+repositoryOf(r)+"/"+suffix, nil)
	own.Header.Set("Accept", strings.Join(oci.ManifestTypes, ", "))
	answer := httptest.NewRecorder()
	next.ServeHTTP(answer, own)
	return answer
}

var repositoryPattern = regexp.MustCompile(`^/v2/(.+)/(?:manifests|blobs|referrers|tags)/`)

func repositoryOf(r *http.Request) string { return repositoryPattern.FindStringSubmatch(r.URL.Path)[1] }
func referenceOf(r *http.Request) string  { return path.Base(r.URL.Path) }

// bodyOf reads the body and leaves it in place for the next handler.
func bodyOf(r *http.Request) []byte {
	body, _ := io.ReadAll(r.Body)
	setBody(r, body)
	return body
}

func setBody(r *http.Request, body []byte) {
	r.Body, r.ContentLength = io.NopCloser(bytes.NewReader(body)), int64(len(body))
	r.Header.Set("Content-Length", strconv.Itoa(len(body)))
}

// headerHook calls edit just before the final status goes out.
type headerHook struct {
	http.ResponseWriter
	edit func(status int, header http.Header) int
	done bool
}

func onHeader(w http.ResponseWriter, edit func(int, http.Header) int) http.ResponseWriter {
	return &headerHook{ResponseWriter: w, edit: edit}
}

func (h *headerHook) Unwrap() http.ResponseWriter { return h.ResponseWriter }

func (h *headerHook) WriteHeader(status int) {
	if status >= http.StatusOK && !h.done {
		h.done, status = true, h.edit(status, h.Header())
	}
	h.ResponseWriter.WriteHeader(status)
}

func (h *headerHook) Write(p []byte) (int, error) {
	if !h.done {
		h.WriteHeader(http.StatusOK)
	}
	return h.ResponseWriter.Write(p)
}

// EditHeader lets edit change the status and headers of the registry's answer.
func EditHeader(edit func(status int, header http.Header) int) Handler {
	return func(w http.ResponseWriter, r *http.Request, next http.Handler) { next.ServeHTTP(onHeader(w, edit), r) }
}

var errCut = errors.New("cut")

// AfterBytes calls act once, when the blob bodies in either direction have
// passed that many bytes. If it returns true, the connection is cut there.
func AfterBytes(limit int64, act func(r *http.Request) (cut bool)) Habit {
	var moved atomic.Int64
	return On("^(GET|PATCH|PUT) .*/blobs/", func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		var cut atomic.Bool
		pass := func(n int) error {
			if total := moved.Add(int64(n)); total >= limit && total-int64(n) < limit && act(r) {
				cut.Store(true)
			}
			if cut.Load() {
				return errCut
			}
			return nil
		}
		r.Body = watchedBody{r.Body, pass}
		next.ServeHTTP(watchedWriter{w, pass}, r)
		if cut.Load() {
			panic(http.ErrAbortHandler)
		}
	})
}

// CutAfter cuts one connection when that many bytes of blobs have passed.
func CutAfter(limit int64) Habit { return AfterBytes(limit, func(*http.Request) bool { return true }) }

type watchedBody struct {
	io.ReadCloser
	pass func(int) error
}

func (b watchedBody) Read(p []byte) (int, error) {
	n, err := b.ReadCloser.Read(p)
	if cut := b.pass(n); cut != nil {
		return 0, cut
	}
	return n, err
}

type watchedWriter struct {
	http.ResponseWriter
	pass func(int) error
}

func (w watchedWriter) Unwrap() http.ResponseWriter { return w.ResponseWriter }

func (w watchedWriter) Write(p []byte) (int, error) {
	if err := w.pass(len(p)); err != nil {
		return 0, err
	}
	return w.ResponseWriter.Write(p)
}
