package client

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/store/registry/transport"
)

// ResponseError is a registry's own refusal.
type ResponseError struct {
	Method  string
	URL     string // redacted
	Status  int
	Codes   []string
	Message string
	Header  http.Header
	// Redirected says that the answer is from where the registry has sent us, such as its storage.
	Redirected bool
}

func (e *ResponseError) Error() string {
	text := fmt.Sprintf("%s %s: the registry answered %d %s", e.Method, e.URL, e.Status, http.StatusText(e.Status))
	if e.OverQuota() {
		text = "over the registry's storage quota: " + text
	}
	if e.Message != "" {
		text += ": " + e.Message
	}
	return text
}

// Kind implements fault.Classified.
func (e *ResponseError) Kind() fault.Kind {
	switch {
	case e.OverQuota():
		return fault.Unsupported
	case e.Status == http.StatusNotFound:
		return fault.NotFound
	case e.HasStatus(http.StatusUnauthorized, http.StatusForbidden):
		return fault.Unauthorized
	case e.HasCode("DIGEST_INVALID", "SIZE_INVALID"):
		return fault.Check
	case e.HasCode("UNSUPPORTED"), e.HasStatus(http.StatusMethodNotAllowed, http.StatusNotImplemented,
		http.StatusUnsupportedMediaType, http.StatusRequestEntityTooLarge):
		return fault.Unsupported
	}
	return fault.Other
}

// Refusal returns the registry's answer in err. If there is none, it returns an empty ResponseError,
// so callers need no nil check.
func Refusal(err error) *ResponseError {
	if answer, ok := errors.AsType[*ResponseError](err); ok {
		return answer
	}
	return &ResponseError{}
}

// HasStatus reports whether the status is one of these.
func (e *ResponseError) HasStatus(statuses ...int) bool { return slices.Contains(statuses, e.Status) }

// HasCode reports whether the answer carries one of these error codes.
func (e *ResponseError) HasCode(codes ...string) bool {
	return slices.ContainsFunc(e.Codes, func(code string) bool { return slices.Contains(codes, code) })
}

// Says reports whether the message holds one of these lower-case phrases.
func (e *ResponseError) Says(phrases ...string) bool {
	message := strings.ToLower(e.Message)
	return slices.ContainsFunc(phrases, func(phrase string) bool { return strings.Contains(message, phrase) })
}

// PushesBack reports whether the registry asks for fewer requests.
func (e *ResponseError) PushesBack() bool {
	return e.HasStatus(http.StatusTooManyRequests, http.StatusServiceUnavailable)
}

// LinkRefused reports whether storage has turned down a link of the registry, as it does with one that has expired.
func (e *ResponseError) LinkRefused() bool {
	return e.Redirected && e.HasStatus(http.StatusBadRequest, http.StatusForbidden, http.StatusGone)
}

// MayRefuseRange reports whether a request for a range may work without it.
func (e *ResponseError) MayRefuseRange() bool {
	return e.HasStatus(http.StatusBadRequest, http.StatusForbidden, http.StatusMethodNotAllowed,
		http.StatusRequestedRangeNotSatisfiable, http.StatusInternalServerError, http.StatusNotImplemented)
}

// Final reports whether the registry refused the request for good, so that a retry is pointless.
func (e *ResponseError) Final() bool {
	return e.Status >= 400 && e.Status < 500 && !e.HasStatus(http.StatusRequestTimeout, http.StatusTooManyRequests) ||
		e.HasStatus(http.StatusNotImplemented) || e.OverQuota()
}

// The word must stand alone, since messages repeat the names of repositories and tags.
var quotaWords = regexp.MustCompile(`(?i)(^|\s|_)quota([\s_.,:;]|$)|quotaexceeded|configured upper limit|storage (limit|allowance)`)

// OverQuota reports whether a write was refused for lack of space. Registries use different statuses for that.
func (e *ResponseError) OverQuota() bool {
	if e.Method != http.MethodPost && e.Method != http.MethodPut && e.Method != http.MethodPatch {
		return false
	}
	otherCause := e.HasStatus(http.StatusNotFound, http.StatusTooManyRequests, http.StatusServiceUnavailable) || e.Says("immutable")
	return e.HasStatus(http.StatusInsufficientStorage) || !otherCause && quotaWords.MatchString(e.Message)
}

// RetryAfter is the wait that the registry asks for, or zero.
func (e *ResponseError) RetryAfter() time.Duration {
	value := e.Header.Get("Retry-After")
	if seconds, err := strconv.ParseUint(value, 10, 32); err == nil {
		return time.Duration(seconds) * time.Second
	}
	if at, err := http.ParseTime(value); err == nil {
		now, err := http.ParseTime(e.Header.Get("Date")) // the two clocks may differ
		if err != nil {
			now = time.Now()
		}
		return max(0, at.Sub(now))
	}
	return 0
}

const (
	maxErrorBody    = 16 << 10
	maxErrorMessage = 400
)

var (
	// Storage services echo signed URLs and their keys in markup, so markup is never shown.
	markup     = regexp.MustCompile(`^\s*<`)
	queryInURL = regexp.MustCompile(`(://[^\s?"]*|/v2/[^\s?"]*)\?[^\s"]*`)
)

func readRefusal(resp *http.Response) *ResponseError {
	answer := &ResponseError{Method: resp.Request.Method, URL: transport.Redact(resp.Request.URL), Status: resp.StatusCode, Header: resp.Header}
	body, _ := io.ReadAll(io.LimitReader(resp.Body, maxErrorBody)) // the status stands without it
	var doc struct {
		Errors []struct {
			Code, Message string
			Detail        json.RawMessage
		}
	}
	var parts []string
	if json.Unmarshal(body, &doc) == nil && len(doc.Errors) > 0 {
		for _, e := range doc.Errors {
			answer.Codes = append(answer.Codes, e.Code)
			part := e.Code + ": " + e.Message
			if detail := string(e.Detail); !slices.Contains([]string{"", "null", "{}", `""`}, detail) {
				part += " (" + detail + ")"
			}
			parts = append(parts, part)
		}
	} else if !markup.Match(body) {
		parts = []string{string(body)}
	}
	answer.Message = tidyMessage(strings.Join(parts, "; "))
	return answer
}

func tidyMessage(text string) string {
	text = queryInURL.ReplaceAllString(strings.Join(strings.Fields(text), " "), "$1")
	if len(text) > maxErrorMessage {
		text = strings.ToValidUTF8(text[:maxErrorMessage], "") + "..."
	}
	return text
}
