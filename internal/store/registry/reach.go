package registry

import (
	"crypto/tls"
	"errors"
	"net"
	"net/http"
	"strings"

	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/store"
	"github.com/affix-oci/affix/internal/store/registry/client"
	"github.com/affix-oci/affix/internal/store/registry/referrers"
)

// ReachOf says how far a failure goes that has outlasted its retries.
func ReachOf(err error) store.Reach {
	answer, denied := client.Refusal(err), fault.Unauthorized.Matches(err)
	startsUpload := answer.Method == http.MethodPost && strings.Contains(answer.URL, "/blobs/uploads")
	failed, _ := errors.AsType[*net.OpError](err)
	_, certificate := errors.AsType[*tls.CertificateVerificationError](err)
	_, network := errors.AsType[client.NetworkError](err)
	switch {
	case certificate, failed != nil && failed.Op == "dial":
		return store.Unreachable
	// A bare 403 may be a firewall's word on one blob.
	case startsUpload && denied && (answer.HasStatus(http.StatusUnauthorized) || len(answer.Codes) > 0):
		return store.AllUploads
	case startsUpload, answer.OverQuota(), answer.HasStatus(http.StatusTooManyRequests), errors.Is(err, referrers.ErrNotListed):
		return store.LikelyAll
	case network, denied, answer.Status >= http.StatusInternalServerError:
		return store.MaybeAll
	}
	return store.OnlyThis
}
