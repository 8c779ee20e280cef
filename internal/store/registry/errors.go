package registry

import (
	"fmt"
	"net/http"

	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/store"
	"github.com/affix-oci/affix/internal/store/registry/client"
)

// Causes that have a remedy of their own.
var (
	ErrImmutableTag      = fault.Unsupported.Errorf("the tag is immutable")
	ErrTagKeepsItsType   = fault.Unsupported.Errorf("the registry does not move a tag between an image and an index")
	ErrIndexOfBlobs      = fault.Unsupported.Errorf("the registry refuses an index that lists blobs, such as a BuildKit cache")
	ErrBlobInUse         = fault.Unsupported.Errorf("the registry does not delete a blob while a manifest uses it")
	ErrManifestTooLarge  = fault.Unsupported.Errorf("the manifest is too large for this registry")
	ErrTypeNotAllowed    = fault.Unsupported.Errorf("a media type is not on the registry's allow-list")
	ErrDeleteDisabled    = fault.Unsupported.Errorf("the registry does not allow deletes")
	ErrDeleteWhileTagged = fault.Unsupported.Errorf("the registry does not delete a manifest while it has a tag")
	ErrCannotUntag       = fault.Unsupported.Errorf("this registry cannot remove a tag and keep its manifest")
	ErrDigestNotKept     = fault.Unsupported.Errorf("the registry stores or tags manifests only by sha256, which would part this one from what refers to it")
	ErrContentMissing    = fault.Other.Errorf("the registry lacks something that the manifest points to")
)

// manifestRefusal names the cause when a manifest PUT is refused. Only
// store.ErrFormRefused lets a caller try another form.
func manifestRefusal(err error) error {
	answer := client.Refusal(err)
	var cause error
	switch {
	case !answer.Final(), answer.OverQuota():
		return err
	case answer.HasStatus(http.StatusConflict, http.StatusPreconditionFailed), answer.HasCode("TAG_INVALID", "IMMUTABLE_TAG"), answer.Says("immutable"):
		cause = ErrImmutableTag
	case answer.Says("changing manifest media-type"):
		cause = ErrTagKeepsItsType
	case answer.HasStatus(http.StatusRequestEntityTooLarge), answer.Says("too large", "too big", "too long", "size limit", "exceed", "maximum size"):
		cause = ErrManifestTooLarge
	case answer.HasStatus(http.StatusForbidden) && answer.Says("schema 1", "schema1", "schema-1"):
		cause = store.ErrFormRefused
	case answer.HasCode("MANIFEST_BLOB_UNKNOWN", "BLOB_UNKNOWN", "MANIFEST_UNKNOWN"):
		cause = ErrContentMissing
	case answer.HasCode("DIGEST_INVALID", "SIZE_INVALID", "NAME_INVALID", "NAME_UNKNOWN", "DENIED", "UNAUTHORIZED"):
		return err
	case answer.HasStatus(http.StatusBadRequest) && answer.Says("unknown media type"):
		// The unknown type may be one that only this form uses.
		return fmt.Errorf("%w: %w: %w", store.ErrFormRefused, ErrTypeNotAllowed, err)
	case answer.HasStatus(http.StatusBadRequest, http.StatusMethodNotAllowed, http.StatusUnsupportedMediaType, http.StatusNotImplemented):
		cause = store.ErrFormRefused
	default:
		return err
	}
	return fmt.Errorf("%w: %w", cause, err)
}
