package registry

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
	header  http.Header
}

func (e *ResponseError) Error() string {
	text := fmt.Sprintf("%s %s: the registry answered %d %s", e.Method, e.URL, e.Status, http.StatusText(e.Status))
	if e.Message != "" {
		text += ": " + e.Message
	}
	return text
}

// Kind implements fault.Classified.
func (e *ResponseError) Kind() fault.Kind {
	switch {
	case e.Status == http.StatusNotFound:
		return fault.NotFound
	case e.is(http.StatusUnauthorized, http.StatusForbidden):
		return fault.Unauthorized
	case e.hasCode("DIGEST_INVALID", "SIZE_INVALID"):
		return fault.Check
	case e.hasCode("UNSUPPORTED"), e.is(http.StatusMethodNotAllowed, http.StatusNotImplemented,
		http.StatusUnsupportedMediaType, http.StatusRequestEntityTooLarge):
		return fault.Unsupported
	}
	return fault.Other
}

// refusal returns the registry's answer in err. Without one it returns a
// ResponseError that matches nothing, which keeps callers flat.
func refusal(err error) *ResponseError {
	if answer, ok := errors.AsType[*ResponseError](err); ok {
		return answer
	}
	return &ResponseError{}
}

func (e *ResponseError) is(statuses ...int) bool { return slices.Contains(statuses, e.Status) }

func (e *ResponseError) hasCode(codes ...string) bool {
	return slices.ContainsFunc(e.Codes, func(code string) bool { return slices.Contains(codes, code) })
}

func (e *ResponseError) says(phrases ...string) bool {
	message := strings.ToLower(e.Message)
	return slices.ContainsFunc(phrases, func(phrase string) bool { return strings.Contains(message, phrase) })
}

func (e *ResponseError) pushesBack() bool {
	return e.is(http.StatusTooManyRequests, http.StatusServiceUnavailable)
}

// final reports whether the registry looked at the request and said no.
func (e *ResponseError) final() bool {
	return e.Status >= 400 && e.Status < 500 && !e.is(http.StatusRequestTimeout, http.StatusTooManyRequests) ||
		e.is(http.StatusNotImplemented)
}

func (e *ResponseError) retryAfter() time.Duration {
	value := e.header.Get("Retry-After")
	if seconds, err := strconv.ParseUint(value, 10, 32); err == nil {
		return time.Duration(seconds) * time.Second
	}
	if at, err := http.ParseTime(value); err == nil {
		return max(0, time.Until(at))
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
	answer := &ResponseError{Method: resp.Request.Method, URL: transport.Redact(resp.Request.URL), Status: resp.StatusCode, header: resp.Header}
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
