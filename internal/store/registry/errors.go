package registry

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"oras.land/oras-go/v2/registry/remote/auth"
	"oras.land/oras-go/v2/registry/remote/errcode"

	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/store"
	"github.com/affix-oci/affix/internal/store/registry/transport"
)

// Causes that have a remedy of their own.
var (
	ErrImmutableTag          = fault.Unsupported.Errorf("the tag is immutable")
	ErrImmutableReferrersTag = fault.Unsupported.Errorf("the referrers tag is immutable, so the list of referrers cannot change")
	ErrReferrersTagTaken     = fault.Unsupported.Errorf("the referrers tag holds something other than an index of referrers")
	ErrNoReferrersAPI        = fault.Unsupported.Errorf("the registry has no referrers API")
	ErrManifestTooLarge      = fault.Unsupported.Errorf("the manifest is too large for this registry")
	ErrTypeNotAllowed        = fault.Unsupported.Errorf("a media type is not on the registry's allow-list")
	ErrEmptyBlobRefused      = fault.Unsupported.Errorf("the registry refuses blobs of zero bytes")
	ErrDeleteDisabled        = fault.Unsupported.Errorf("the registry does not allow deletes")
	ErrDeleteWhileListed     = fault.Unsupported.Errorf("the registry does not delete a manifest while an index lists it")
	ErrDeleteWhileTagged     = fault.Unsupported.Errorf("the registry does not delete a manifest while it has a tag")
	ErrCannotUntag           = fault.Unsupported.Errorf("this registry cannot remove a tag and keep its manifest")
	ErrContentMissing        = fault.Other.Errorf("the registry lacks something that the manifest points to")
	ErrPortSpeaksTLS         = errors.New("this port speaks HTTPS, and plain HTTP was used")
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

// AuthError is a request that was not authorised, and who made it.
type AuthError struct {
	error
	Registry      string
	HadCredential bool
}

func (e *AuthError) Unwrap() error { return e.error }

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

// manifestRefusal names the cause when a manifest PUT is refused. Only
// store.ErrFormRefused lets a caller try another form.
func manifestRefusal(err error) error {
	answer := refusal(err)
	var cause error
	switch {
	case !answer.final():
		return err
	case answer.is(http.StatusConflict, http.StatusPreconditionFailed), answer.hasCode("TAG_INVALID", "IMMUTABLE_TAG"), answer.says("immutable"):
		cause = ErrImmutableTag
	case answer.is(http.StatusRequestEntityTooLarge), answer.says("too large", "too big", "too long", "size limit", "exceed", "maximum size"):
		cause = ErrManifestTooLarge
	case answer.is(http.StatusForbidden) && answer.says("schema 1", "schema1", "schema-1"):
		cause = store.ErrFormRefused
	case answer.hasCode("MANIFEST_BLOB_UNKNOWN", "BLOB_UNKNOWN", "MANIFEST_UNKNOWN"):
		cause = ErrContentMissing
	case answer.hasCode("DIGEST_INVALID", "SIZE_INVALID", "NAME_INVALID", "NAME_UNKNOWN", "DENIED", "UNAUTHORIZED"):
		return err
	case answer.is(http.StatusBadRequest) && answer.says("unknown media type"):
		// The unknown type may be one that only this form uses.
		return fmt.Errorf("%w: %w: %w", store.ErrFormRefused, ErrTypeNotAllowed, err)
	case answer.is(http.StatusBadRequest, http.StatusMethodNotAllowed, http.StatusUnsupportedMediaType, http.StatusNotImplemented):
		cause = store.ErrFormRefused
	default:
		return err
	}
	return fmt.Errorf("%w: %w", cause, err)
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

// redactedError shows a cleaned text and still unwraps to the cause.
type redactedError struct{ cause error }

func (e redactedError) Error() string { return queryInURL.ReplaceAllString(e.cause.Error(), "$1") }
func (e redactedError) Unwrap() error { return e.cause }

// transportFailure turns what the auth client returns into our errors, without secrets.
func transportFailure(err error) error {
	if token, ok := errors.AsType[*errcode.ErrorResponse](err); ok {
		answer := &ResponseError{Method: token.Method, URL: transport.Redact(token.URL), Status: token.StatusCode}
		if len(token.Errors) > 0 {
			answer.Message = tidyMessage(token.Errors.Error())
		}
		if answer.final() {
			// Not wrapped: a 404 from the token service must not pass for missing content.
			return fault.Unauthorized.Errorf("could not get a token: %s", answer.Error())
		}
		return answer
	}
	if errors.Is(err, auth.ErrBasicCredentialNotFound) {
		return fault.Unauthorized.Errorf("the registry answered 401 Unauthorized, and there are no credentials for it")
	}
	if failed, ok := errors.AsType[*url.Error](err); ok {
		return networkError{redactedError{fmt.Errorf("%s %s: %w", strings.ToUpper(failed.Op), failed.URL, failed.Err)}}
	}
	return redactedError{err}
}

// networkError is a failure to reach the registry or to hear it out.
type networkError struct{ error }

func (e networkError) Unwrap() error { return e.error }
