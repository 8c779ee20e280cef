package registry

import (
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strings"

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
	ErrNotListed             = fault.Unsupported.Errorf("the referrer is stored, but the referrers API does not list it")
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

// AuthError is a request that was not authorised, and who made it.
type AuthError struct {
	error
	Registry      string
	HadCredential bool
}

func (e *AuthError) Unwrap() error { return e.error }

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
