package cmd

import (
	"crypto/x509"
	"errors"
	"net"
	"net/http"
	"os/exec"
	"regexp"
	"strings"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/affix-oci/affix/internal/artifact"
	"github.com/affix-oci/affix/internal/display"
	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/files"
	"github.com/affix-oci/affix/internal/graph"
	"github.com/affix-oci/affix/internal/inspect"
	"github.com/affix-oci/affix/internal/kind"
	"github.com/affix-oci/affix/internal/mirror"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/reference"
	"github.com/affix-oci/affix/internal/removal"
	"github.com/affix-oci/affix/internal/removal/held"
	"github.com/affix-oci/affix/internal/store"
	"github.com/affix-oci/affix/internal/store/layout"
	"github.com/affix-oci/affix/internal/store/registry"
	"github.com/affix-oci/affix/internal/store/registry/client"
	"github.com/affix-oci/affix/internal/store/registry/referrers"
	"github.com/affix-oci/affix/internal/store/registry/transport"
	"github.com/affix-oci/affix/internal/store/registry/upload"
	"github.com/affix-oci/affix/internal/transfer"
)

const (
	fullReferenceHint = "a reference starts with its registry, as in localhost:5000/app:v1 or docker.io/library/alpine:3; for an image layout add --oci-layout"
	oneImageAtATime   = "this layout holds several repositories. Restore them all with affix restore --input PATH REGISTRY, or take one image with affix copy -r --from-oci-layout-path PATH NAME REGISTRY/REPOSITORY:TAG"
	pushItAgain       = "copy or push it again from its source; its blobs stay until the registry collects garbage"
	smallerManifest   = "put many files in one directory, and long annotations in a file; if it is a list of referrers, prune it with affix repo prune --keep N"
)

// remedies is searched in order, so a specific cause must come before a general one.
var remedies = []struct {
	cause error
	hint  string
}{
	{reference.ErrLooksLikeLayout, "for an image layout add --oci-layout"},
	{reference.ErrNoRegistry, fullReferenceHint},
	{files.ErrAbsolutePath, "change to its directory and give a relative path, or keep the absolute name with --disable-path-validation"},
	{files.ErrOutside, "if you trust the artifact, add --allow-path-traversal"},
	{files.ErrUnpackLimit, "if you trust it, raise the limit with --max-unpack-size"},
	{files.ErrSameName, "pull one manifest at a time, with --platform or by digest"},
	{files.ErrExists, "remove it, pull to another directory with --output, or leave out --keep-old-files"},
	{layout.ErrAmbiguous, "write PATH:TAG or PATH@DIGEST; if the name contains a colon, give --oci-layout-path PATH, and the name as the reference"},
	{layout.ErrLeftToBase, "if the base is restored already, the blob may be in another repository; affix restore finds it there, given the same registry or prefix as for the base. " +
		"If a gate or a filter left it out then, run affix serve BASE DELTA --tag-pinned, and sync from there"},
	{kind.ErrUnknown, "name the type with --artifact-type, such as application/vnd.example.report, and attach files of different types one by one"},
	{files.ErrChanged, "run this again once nothing writes to the file"},
	{artifact.ErrSeveralReferrers, "add --latest for the newest, --annotation to narrow the choice, or --all-referrers for all"},
	{artifact.ErrSeveralFiles, "pick one with --file NAME"},
	{artifact.ErrNoMediaType, "give the manifest's media type with --media-type"},
	{display.ErrNoAnswer, "nothing was changed; to run without a prompt, give the answers as flags, such as --force or --password-stdin"},
	{held.ErrUnknown, "affix repo check shows what is missing; push or copy it again, or delete it for good with affix tag --delete NAME:TAG or affix manifest delete NAME@DIGEST"},
	{mirror.ErrTooManyDeletes, "check that the source is the right one; --dry-run lists the tags, and --max-delete N lets that many go"},
	{store.ErrNotRestored, pushItAgain},
	{registry.ErrLostWithTag, pushItAgain},
	{removal.ErrPartOfIndex, "delete the index, or build it again without attestations"},
	{removal.ErrStillListed, "affix repo check --fix removes the entry"},
	{graph.ErrSomePlatforms, "take only platforms that are there, with --platform"},
	{mirror.ErrLost, "the tags are in place; make the backup again, or restore without attachments, with --exclude-referrers"},
	{inspect.ErrProblems, "--fix repairs lists of referrers; affix repo prune deletes attachments whose subject is gone; missing content must be pushed or copied again"},
	{referrers.ErrNoTagList, "use credentials that may list the repository's tags, and make sure that no proxy caches that list"},
	{store.ErrImmutableListing, "exempt tags that match sha256-* from the registry's immutability rule; or attach with --tag-referrers, in which case only affix will find the referrer"},
	{registry.ErrImmutableTag, "use a new tag, or lift the registry's immutability rule for this one"},
	{registry.ErrTagKeepsItsType, "remove the tag first with affix tag --delete, which keeps its manifest, or use a new tag"},
	{registry.ErrIndexOfBlobs, "export the cache as an image manifest, with image-manifest=true,oci-mediatypes=true in buildx's --cache-to, or leave this tag out"},
	{registry.ErrBlobInUse, "delete the manifests that use it first, with affix manifest delete"},
	{store.ErrTagTaken, "look at that tag with affix manifest fetch; if you do not need it, remove it with affix tag --delete"},
	{referrers.ErrNoAPI, "leave out --distribution-spec, so that affix uses the referrers tag"},
	{referrers.ErrNotListed, "run this again; if the API never lists anything, have it turned off, or give every client --distribution-spec v1.1-referrers-tag"},
	{registry.ErrManifestTooLarge, smallerManifest},
	{oci.ErrManifestTooLarge, smallerManifest},
	{registry.ErrDigestNotKept, "copy it without a tag or to a layout, or push its manifest again to get a sha256 digest, and sign that"},
	{transfer.ErrTagIsListing, "leave this tag out, or use a registry with the referrers API"},
	{registry.ErrContentMissing, "push its blobs and children first; if affix has just sent them, the registry's garbage collection may have run in between, so run this again"},
	{registry.ErrTypeNotAllowed, "use media types that the registry allows, or have yours added to its list"},
	{upload.ErrEmptyBlobRefused, "leave the empty file out, or push the directory that holds it"},
	{registry.ErrDeleteDisabled, "enable deletes in the registry (distribution: storage.delete.enabled), or use its own interface"},
	{store.ErrDeleteWhileListed, "delete the index that lists it first, and leave out --strict if you gave it; if another client left an old referrers index, remove that in the registry's own interface or by garbage collection"},
	{registry.ErrDeleteWhileTagged, "remove its tags in the registry's own interface, then run this again"},
	{registry.ErrCannotUntag, "use the registry's own interface, or delete the manifest with affix manifest delete"},
	{artifact.ErrOnlyFormRefused, "let affix choose the form: leave out --compatibility none, --image-spec, --config and --artifact-platform"},
	{store.ErrFormRefused, "converting the manifest would change its digest, so push the artifact again with --compatibility max or --image-spec v1.0; affix probe --write shows which forms a registry accepts"},
	{referrers.ErrUnconfirmed, "the manifest is stored but may not be listed; run this again, or affix repo check --fix. A cache in front of the registry must not cache sha256-* tags"},
	{http.ErrSchemeMismatch, "this port speaks plain HTTP; add --plain-http"},
	{client.ErrPortSpeaksTLS, "leave out --plain-http, and any http:// before the reference"},
	{transport.ErrStalled, "run this again; on a slow link, raise --stall-timeout"},
	{exec.ErrNotFound, "install that credential helper, or take credsStore or credHelpers out of the Docker config"},
	{syscall.ECONNREFUSED, "check the host and port, and that the registry is running"},
	{syscall.EADDRINUSE, "another program has this port; choose one with --addr"},
	{syscall.ENOSPC, "free some disk space and run this again; what was there before is intact"},
}

var sidedFlag = regexp.MustCompile(`--(oci-layout-path|oci-layout|plain-http|ca-file|insecure|distribution-spec|cert-file|key-file)\b`)

// hintFor returns what to try after err, or nothing.
func hintFor(cmd *cobra.Command, err error) string {
	if _, ok := errors.AsType[usageError](err); ok {
		if strings.HasSuffix(err.Error(), "unknown flag: --version") && cmd.Flags().NArg() > 0 {
			return "a version is part of the reference: write NAME:VERSION"
		}
		return "run " + cmd.CommandPath() + " --help for examples and flags"
	}
	hint := remedy(cmd, err)
	if hasTwoSides(cmd) {
		return sidedFlag.ReplaceAllString(hint, "--from-$1 or --to-$1")
	}
	return hint
}

func remedy(cmd *cobra.Command, err error) string {
	if hint := proxyHint(err); hint != "" {
		return hint
	}
	if fix := likelyReference(cmd, err); fix != "" {
		return fix
	}
	takesWholeLayouts := cmd.Name() == "restore" || cmd.Name() == "sync"
	if takesWholeLayouts && (errors.Is(err, reference.ErrWholeName) || errors.Is(err, layout.ErrAmbiguous)) {
		return oneImageAtATime
	}
	if errors.Is(err, files.ErrUnpackLimit) && cmd.Flags().Lookup("max-unpack-size") == nil {
		return "if you trust the archive, unpack it with tar and name the directory"
	}
	for _, r := range remedies {
		if errors.Is(err, r.cause) {
			return r.hint
		}
	}
	if _, ok := errors.AsType[x509.UnknownAuthorityError](err); ok {
		return "trust the registry's certificate authority with --ca-file, or put it in ~/.docker/certs.d/HOST:PORT/ca.crt; --insecure skips the check"
	}
	if _, ok := errors.AsType[x509.HostnameError](err); ok {
		return "use a name that the certificate has, with --resolve if need be; --insecure skips the check"
	}
	if _, ok := errors.AsType[*net.DNSError](err); ok {
		return fullReferenceHint
	}
	if failed, ok := errors.AsType[*net.OpError](err); ok && failed.Op == "remote error" {
		return "the registry ended the TLS handshake; it may want a client certificate, given with --cert-file and --key-file"
	}
	answer, answered := errors.AsType[*client.ResponseError](err)
	denied, unauthorized := errors.AsType[*client.AuthError](err)
	switch {
	case answered && answer.OverQuota():
		return "free some room, perhaps with affix repo prune, or have the quota raised"
	case unauthorized && cmd.Name() == "login":
		return "check the user name and the password or token"
	case unauthorized && denied.HadCredential:
		return "the credentials may have expired, or lack this permission; run affix login " + denied.Registry
	case unauthorized:
		return "no credentials were sent; run affix login " + denied.Registry + ". Some registries also give this answer for a repository that does not exist"
	case fault.NotFound.Matches(err) && answered:
		return "check the name; affix repo tags REPOSITORY lists what is there"
	case answered && answer.Status == http.StatusTooManyRequests:
		return "the registry limits the request rate; wait, log in for a higher limit, or lower --concurrency"
	case answered && answer.Status == http.StatusRequestEntityTooLarge:
		return "a proxy limits the size of requests, and the registry does not accept smaller chunks; raise that limit"
	case answered && answer.Status >= http.StatusInternalServerError:
		return "the registry kept failing; run this again later, with --debug to see each request"
	}
	return ""
}

// proxyHint is for a failure that is the proxy's, and says nothing of the registry.
func proxyHint(err error) string {
	refused, hasRefused := errors.AsType[*transport.ProxyError](err)
	failed, hasFailed := errors.AsType[*net.OpError](err)
	switch {
	case hasRefused && refused.Status == http.StatusProxyAuthRequired, client.Refusal(err).HasStatus(http.StatusProxyAuthRequired):
		return "the proxy wants a login; check the user and password in HTTPS_PROXY or HTTP_PROXY, with special characters written as %XX"
	case hasRefused:
		return "the proxy does not let this request through; to reach the host directly, add it to NO_PROXY"
	case hasFailed && failed.Op == "proxyconnect":
		return "the proxy cannot be reached; check HTTPS_PROXY and HTTP_PROXY, or add the registry to NO_PROXY"
	}
	return ""
}

// likelyReference corrects a reference that is invalid, or whose first word is no host.
func likelyReference(cmd *cobra.Command, err error) string {
	if invalid, ok := errors.AsType[reference.InvalidError](err); ok {
		return invalid.Suggestion()
	}
	if unknown, ok := errors.AsType[*net.DNSError](err); ok {
		for _, arg := range cmd.Flags().Args() {
			if ref, _ := reference.ParseHost(arg); ref.Registry == unknown.Name {
				return reference.Suggest(arg)
			}
		}
	}
	return ""
}
