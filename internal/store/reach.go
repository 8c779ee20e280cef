package store

import "github.com/affix-oci/affix/internal/fault"

// ErrImmutableListing reports a referrers tag that cannot be moved, which concerns one subject only.
var ErrImmutableListing = fault.Unsupported.Errorf("the referrers tag is immutable, so the list of referrers cannot change")

// Reach is how far a failure may go beyond the request that met it.
type Reach int

// The reaches.
const (
	OnlyThis    Reach = iota // it is about the content or the tag
	MaybeAll                 // another request tells whether the store answers at all
	LikelyAll                // it is hardly the content's fault, as with a quota or a rate limit
	AllUploads               // the credentials may not write
	Unreachable              // no connection can be made
)
