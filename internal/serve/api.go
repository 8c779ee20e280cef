package serve

import (
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"regexp"
	"strconv"
	"strings"
	"syscall"

	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/notice"
	"github.com/affix-oci/affix/internal/oci"
)

// refusal is an answer in the form that the distribution spec gives errors.
type refusal struct {
	status  int
	Code    string `json:"code"`
	Message string `json:"message"`
}

func (r *refusal) Error() string { return r.Message }

func (r *refusal) write(w http.ResponseWriter) {
	body, _ := json.Marshal(map[string][]*refusal{"errors": {r}}) // strings always encode
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set("Content-Length", strconv.Itoa(len(body)))
	w.WriteHeader(r.status)
	_, _ = w.Write(body) // the client has left
}

// unknown turns "not found" into a refusal with this code.
func unknown(err error, code, format string, args ...any) error {
	if fault.NotFound.Matches(err) {
		return &refusal{http.StatusNotFound, code, fmt.Sprintf(format, args...)}
	}
	return err
}

func (r *Registry) ServeHTTP(w http.ResponseWriter, req *http.Request) {
	w.Header().Set("Docker-Distribution-API-Version", "registry/2.0")
	err := r.answer(w, req)
	if err == nil {
		return
	}
	refused, isRefusal := errors.AsType[*refusal](err)
	if errors.Is(err, syscall.EMFILE) {
		notice.Warnf(req.Context(), "there are more clients than open files allow, so some are told to wait; raise ulimit -n")
		w.Header().Set("Retry-After", "1")
		refused = &refusal{http.StatusTooManyRequests, "TOOMANYREQUESTS", "too many downloads are under way"}
	} else if !isRefusal {
		// The reason names our files, so only the operator gets it. A path is whatever a client sends, and is left out.
		if req.Context().Err() == nil {
			notice.Warnf(req.Context(), "a request has failed: %v", err)
		}
		refused = &refusal{http.StatusInternalServerError, "UNKNOWN", "this is damaged, ambiguous or cannot be read; the output of affix says more"}
	}
	refused.write(w)
}

var endpoint = regexp.MustCompile(`^/v2/(.+)/(manifests|blobs|referrers|tags)/([^/]+)$`)

func (r *Registry) answer(w http.ResponseWriter, req *http.Request) error {
	match := endpoint.FindStringSubmatch(req.URL.Path)
	switch {
	case req.Method != http.MethodGet && req.Method != http.MethodHead:
		w.Header().Set("Allow", "GET, HEAD")
		return &refusal{http.StatusMethodNotAllowed, "UNSUPPORTED", "this registry is read-only"}
	case req.URL.Path == "/v2/", req.URL.Path == "/v2":
		return sendJSON(w, "application/json", struct{}{})
	case req.URL.Path == "/v2/_catalog":
		return r.sendCatalog(w, req)
	case match == nil, match[2] == "tags" && match[3] != "list":
		return &refusal{http.StatusNotFound, "UNSUPPORTED", "the distribution API has no such path"}
	}
	name, kind, last := match[1], match[2], match[3]
	repo, err := r.find(name, req.URL.Query().Get("ns"))
	if err != nil {
		return unknown(err, "NAME_UNKNOWN", "%v", err)
	}
	d, isDigest := oci.AsDigest(last)
	switch {
	case kind == "tags":
		err = repo.sendTags(w, req, name)
	case !isDigest && (kind != "manifests" || strings.Contains(last, ":")):
		err = &refusal{http.StatusBadRequest, "DIGEST_INVALID", fmt.Sprintf("%q is no valid digest", last)}
	case kind == "manifests":
		err = unknown(repo.sendManifest(w, req, last), "MANIFEST_UNKNOWN", "%s has no manifest %s", name, last)
	case kind == "blobs":
		err = unknown(repo.sendBlob(w, req, d), "BLOB_UNKNOWN", "%s has no blob %s", name, d)
	default:
		err = repo.sendReferrers(w, req, d)
	}
	if err != nil {
		return fmt.Errorf("%s: %w", repo.name, err)
	}
	return nil
}
