// Package fault sorts errors into the kinds that callers and exit codes tell apart.
package fault

import (
	"errors"
	"fmt"
)

// Kind says what sort of failure an error is.
type Kind int

// The kinds of failure.
const (
	Other        Kind = iota
	Usage             // wrong usage or bad input
	NotFound          // the named thing is not there
	Unauthorized      // credentials are missing or refused
	Unsupported       // the store cannot do this
	Check             // content is not what it should be
)

// Classified is an error that knows its kind.
type Classified interface {
	error
	Kind() Kind
}

type classified struct {
	error
	kind Kind
}

func (c *classified) Kind() Kind    { return c.kind }
func (c *classified) Unwrap() error { return c.error }

// Errorf formats an error of this kind.
func (k Kind) Errorf(format string, args ...any) error {
	return &classified{fmt.Errorf(format, args...), k}
}

// Wrap gives err this kind. It keeps nil.
func (k Kind) Wrap(err error) error {
	if err == nil {
		return nil
	}
	return &classified{err, k}
}

// Matches reports whether err is a failure of this kind.
func (k Kind) Matches(err error) bool {
	return err != nil && KindOf(err) == k
}

// Ignore returns err unless it is of this kind.
func (k Kind) Ignore(err error) error {
	if k.Matches(err) {
		return nil
	}
	return err
}

// KindOf returns the outermost kind in the chain of err.
func KindOf(err error) Kind {
	if c, ok := errors.AsType[Classified](err); ok {
		return c.Kind()
	}
	return Other
}
