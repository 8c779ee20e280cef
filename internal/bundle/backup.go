package bundle

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/opencontainers/go-digest"
	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/graph"
	"github.com/affix-oci/affix/internal/inspect"
	"github.com/affix-oci/affix/internal/mirror"
	"github.com/affix-oci/affix/internal/notice"
	"github.com/affix-oci/affix/internal/reference"
	"github.com/affix-oci/affix/internal/store"
	"github.com/affix-oci/affix/internal/store/registry"
	"github.com/affix-oci/affix/internal/transfer"
	"github.com/affix-oci/affix/internal/verify"
)

// Options say what a backup takes from each repository.
type Options struct {
	Filter    mirror.Filter
	Platforms []ocispec.Platform
	// Recursive brings attachments.
	Recursive bool
	// DigestTags takes the tags of attachments with a whole repository even without Recursive, as oras does.
	DigestTags bool
	// Gate and Verifier judge each image. Verifier may be nil.
	Gate     inspect.Gate
	Verifier *verify.Verifier
}

// Pair returns the way from the open source of a request to a layout. A dry run may have no path.
func (r *Request) Pair(from store.Store, path string, opts Options) mirror.Pair {
	isWhole := r.AllTags && opts.Filter.IsZero() && len(opts.Platforms) == 0
	// Taken as images, the tags of attachments would have to pass the gate themselves.
	isGated := len(opts.Gate.Require) > 0 || opts.Verifier != nil
	return mirror.Pair{
		Source: r.Source, InCatalog: r.InCatalog, From: from, Target: reference.Reference{Layout: cmp.Or(path, Stream)},
		Rules: mirror.Rules{Filter: opts.Filter, Platforms: opts.Platforms, ExcludeReferrers: !opts.Recursive, Gate: opts.Gate},
		Names: r.Names, OnlyNames: !r.AllTags, AttachmentTags: isWhole && !isGated && (opts.Recursive || opts.DigestTags),
	}
}

// Saved is the outcome of a backup.
type Saved struct {
	// Images holds, for each source, the tags that have arrived and the digests that were asked for.
	Images map[string][]mirror.Result
	// LeftOut is as in a sync.
	LeftOut []mirror.LeftOut

	// untagged holds the images that have come with a whole repository.
	untagged, failed []mirror.Result
	// asked holds, for each source, the names that were given one by one.
	asked map[string][]mirror.Name
}

func (s *Saved) isAsked(r mirror.Result) bool {
	return slices.ContainsFunc(s.asked[r.Source], r.Answers)
}

func (s *Saved) isAskedByDigest(r mirror.Result) bool {
	return slices.Contains(s.asked[r.Source], mirror.Name{Tag: r.Tag, Digest: r.SourceDigest})
}

func warnOfNewDigest(ctx context.Context, repository string, d digest.Digest) {
	notice.Warnf(ctx, "%s@%s is pinned, and --platform gives it another digest; whatever pulls it by the old one will not find it", repository, d)
}

// Save takes the pairs to their layouts, or drafts. opts need to say only how to open those, and how to show progress.
// The outcome is there after an error too.
func Save(ctx context.Context, pairs []mirror.Pair, opts mirror.Options) (*Saved, error) {
	saved := &Saved{Images: map[string][]mirror.Result{}, asked: map[string][]mirror.Name{}}
	for _, pair := range pairs {
		saved.asked[pair.Source.Path()] = pair.Names
	}
	opts.ReachOf, opts.Scrutiny = registry.ReachOf, transfer.CheckBlobs
	opts.Finished = func(r mirror.Result) {
		byName := saved.isAsked(r)
		if r.Err == nil && r.Digest != r.SourceDigest && saved.isAskedByDigest(r) {
			warnOfNewDigest(ctx, r.Source, r.SourceDigest)
		}
		switch {
		case r.Status == mirror.Skipped && byName:
			r.Err = graph.ErrNoPlatform
			saved.failed = append(saved.failed, r)
		case r.Status == mirror.Skipped:
			notice.Infof(ctx, "leaving out %s, which has none of the platforms", r.In(r.Source))
		case r.Err == nil && (r.Tag != "" || byName):
			saved.Images[r.Source] = append(saved.Images[r.Source], r)
		case r.Err == nil:
			saved.untagged = append(saved.untagged, r)
		}
	}
	report, err := mirror.Sync(ctx, pairs, opts)
	saved.failed, saved.LeftOut = append(report.Failed(), saved.failed...), report.LeftOut
	for source, images := range saved.Images {
		saved.Images[source] = inOrder(images, saved.asked[source])
	}
	narrows := func(pair mirror.Pair) bool { return !pair.IsZero() || len(pair.Platforms) > 0 }
	if err == nil && len(saved.Images)+len(saved.failed) == 0 && slices.ContainsFunc(pairs, narrows) {
		err = ErrNothingChosen
	}
	return saved, err
}

// inOrder sorts images as they were asked for, and the others by their tag. It drops repeats.
func inOrder(images []mirror.Result, asked []mirror.Name) []mirror.Result {
	position := func(r mirror.Result) int {
		if i := slices.IndexFunc(asked, r.Answers); i >= 0 {
			return i
		}
		return len(asked)
	}
	slices.SortStableFunc(images, func(a, b mirror.Result) int {
		return cmp.Or(cmp.Compare(position(a), position(b)), cmp.Compare(a.Tag, b.Tag))
	})
	return slices.CompactFunc(images, func(a, b mirror.Result) bool { return a.Tag == b.Tag && a.SourceDigest == b.SourceDigest })
}

// ErrNothingChosen reports a backup that would be empty.
var ErrNothingChosen = fault.NotFound.Errorf("no image passes the filters, so nothing was saved")

// Failures returns an error with a line for each image that has failed, or nil.
// With allOrNothing, the caller is going to save nothing unless it is nil.
func (s *Saved) Failures(allOrNothing bool) error {
	var lines []error
	for _, r := range s.failed {
		lines = append(lines, fmt.Errorf("%s: %w", r.In(r.Source), r.Err))
	}
	if len(lines) < 2 {
		return cmp.Or(lines...)
	}
	kind, outcome := fault.KindOf(lines[0]), "and running this again does only what is left"
	if slices.ContainsFunc(lines, fault.NotFound.Matches) {
		kind = fault.NotFound
	}
	if allOrNothing {
		outcome = "so nothing was saved"
	}
	for i, line := range lines {
		lines[i] = fmt.Errorf("  %w", line)
	}
	return kind.Errorf("%d references failed, %s:\n%w", len(lines), outcome, errors.Join(lines...))
}
