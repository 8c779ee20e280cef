package client

import "errors"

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

// NetworkError is a failure to reach the registry, or to read its whole answer.
type NetworkError struct{ Err error }

func (e NetworkError) Error() string { return e.Err.Error() }
func (e NetworkError) Unwrap() error { return e.Err }
