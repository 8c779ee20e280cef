package client

import (
	"errors"
	"fmt"
	"net/url"
	"strings"

	"oras.land/oras-go/v2/registry/remote/auth"
	"oras.land/oras-go/v2/registry/remote/errcode"

	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/store/registry/transport"
)

// ErrPortSpeaksTLS reports plain HTTP sent to a port that wants TLS.
var ErrPortSpeaksTLS = errors.New("this port speaks HTTPS, and plain HTTP was used")

// AuthError is a request that was not authorised, and who made it.
type AuthError struct {
	error
	Registry      string
	HadCredential bool
}

func (e *AuthError) Unwrap() error { return e.error }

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
		if answer.Final() {
			// Not wrapped: a 404 from the token service must not pass for missing content.
			return fault.Unauthorized.Errorf("could not get a token: %s", answer.Error())
		}
		return answer
	}
	if errors.Is(err, auth.ErrBasicCredentialNotFound) {
		return fault.Unauthorized.Errorf("the registry answered 401 Unauthorized, and there are no credentials for it")
	}
	if failed, ok := errors.AsType[*url.Error](err); ok {
		return NetworkError{redactedError{fmt.Errorf("%s %s: %w", strings.ToUpper(failed.Op), failed.URL, failed.Err)}}
	}
	return redactedError{err}
}

// NetworkError is a failure to reach the registry or to hear it out.
type NetworkError struct{ Err error }

func (e NetworkError) Error() string { return e.Err.Error() }
func (e NetworkError) Unwrap() error { return e.Err }
