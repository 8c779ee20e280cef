package store

import (
	"errors"

	"github.com/affix-oci/affix/internal/fault"
)

// ErrDeleteWhileListed reports a delete that a registry refuses for the sake of an index.
var ErrDeleteWhileListed = fault.Unsupported.Errorf("the registry does not delete a manifest while an index lists it")

// ErrLeftToRegistry reports a registry that hides a manifest without a tag from deletes, and collects it by itself.
var ErrLeftToRegistry = fault.Unsupported.Errorf("the registry does not delete a manifest that has no tag, and may collect it later")

// ErrTagMoved reports a tag that another job has pointed elsewhere.
var ErrTagMoved = fault.Other.Errorf("another job has just moved the tag, so it stays")

// ErrNewlyTagged reports a manifest that has got a tag of which the caller does not know.
var ErrNewlyTagged = fault.Other.Errorf("another job has just tagged it")

// ErrMayBeDeleted reports a delete that has failed in a way which does not show whether it was carried out.
var ErrMayBeDeleted = errors.New("it may have been deleted all the same")
