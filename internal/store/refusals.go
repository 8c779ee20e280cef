package store

import "github.com/affix-oci/affix/internal/fault"

// ErrDeleteWhileListed reports a delete that a registry refuses for the sake of an index.
var ErrDeleteWhileListed = fault.Unsupported.Errorf("the registry does not delete a manifest while an index lists it")
