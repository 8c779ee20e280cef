package inspect

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/attachment"
	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/graph"
	"github.com/affix-oci/affix/internal/notice"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/parallel"
	"github.com/affix-oci/affix/internal/store"
)

// ProblemKind names what is wrong.
type ProblemKind string

// The problems that Check finds.
const (
	DanglingListing  ProblemKind = "dangling-listing"
	StaleEntry       ProblemKind = "stale-entry"
	WrongSubject     ProblemKind = "wrong-subject"
	WrongEntry       ProblemKind = "wrong-entry"
	UnlistedReferrer ProblemKind = "unlisted-referrer"
	MissingManifest  ProblemKind = "missing-manifest"
	MissingBlob      ProblemKind = "missing-blob"
	CorruptBlob      ProblemKind = "corrupt-blob"
)

// Problem is one finding.
type Problem struct {
	// Repository is set where several are checked.
	Repository string        `json:"repository,omitempty"`
	Kind       ProblemKind   `json:"kind"`
	Digest     digest.Digest `json:"digest"`
	Subject    digest.Digest `json:"subject,omitempty"`
	Detail     string        `json:"detail"`
	// Fixable says that mending a listing cures it.
	Fixable bool `json:"fixable"`
	Fixed   bool `json:"fixed"`
}

// Report is the outcome of Check.
type Report struct {
	Manifests int       `json:"manifests"`
	Blobs     int       `json:"blobs"`
	Problems  []Problem `json:"problems"`

	// Repairs are the changes to listings that cure the fixable problems.
	Repairs store.Changes `json:"-"`
	// TagTaken holds the subjects whose referrers tag is a user's.
	TagTaken []digest.Digest `json:"-"`
}

// ErrProblems reports that a check left problems standing.
var ErrProblems = fault.Check.Errorf("the check failed")

// Err is nil if every problem is fixed.
func (r *Report) Err() error {
	left := slices.DeleteFunc(slices.Clone(r.Problems), func(p Problem) bool { return p.Fixed })
	if len(left) == 0 {
		return nil
	}
	return fmt.Errorf("%w with %s", ErrProblems, count(len(left), "problem"))
}

// AcceptOwnTags drops the problems of referrers that only their own tag lists. That is
// the best that a registry with immutable tags can do.
func (r *Report) AcceptOwnTags(ctx context.Context, s store.ReferrerLister) {
	found := len(r.Problems)
	r.Problems = slices.DeleteFunc(r.Problems, func(p Problem) bool {
		return p.Kind == UnlistedReferrer && s.ListingState(p.Digest) == store.LacksEntry
	})
	if found > len(r.Problems) {
		notice.Infof(ctx, "referrers that only affix finds, by their own tags: %d; --fix lists them too, if the referrers tags can be changed", found-len(r.Problems))
	}
}

type checker struct {
	*graph.Survey
	blobs   store.BlobChecker
	report  *Report
	repairs store.Changes
	marks   store.Marks
}

// Checked is a store that can be checked.
type Checked interface {
	graph.Surveyed
	store.BlobChecker
}

// Check looks for broken listings and missing content.
func Check(ctx context.Context, s Checked) (*Report, error) {
	v, err := graph.TakeSurvey(ctx, s, graph.Scope{})
	if err != nil {
		return nil, err
	}
	c := &checker{v, s, &Report{Manifests: len(v.Nodes), Problems: []Problem{}}, store.Changes{}, store.MarksIn(v.Tags)}
	for _, listing := range v.Listings {
		c.checkListing(listing)
	}
	c.checkDiscoverable(s)
	if err := c.checkContent(ctx); err != nil {
		return nil, err
	}
	problems := c.report.Problems
	slices.SortStableFunc(problems, func(a, b Problem) int { return cmp.Or(cmp.Compare(a.Kind, b.Kind), cmp.Compare(a.Digest, b.Digest)) })
	for _, change := range c.repairs {
		change.Thorough = true
	}
	c.report.Repairs = c.repairs
	for _, tag := range v.Tags {
		if subject, ok := oci.ParseReferrersTag(tag.Name); ok && tag.Role == attachment.RoleUser {
			c.report.TagTaken = append(c.report.TagTaken, subject)
		}
	}
	return c.report, nil
}

func (c *checker) found(p Problem) { c.report.Problems = append(c.report.Problems, p) }

func (c *checker) checkListing(listing store.Listing) {
	subject, live := listing.Subject, 0
	for _, entry := range listing.Entries {
		n := c.Node(entry.Digest)
		problem := Problem{Digest: entry.Digest, Subject: subject, Fixable: true}
		switch {
		case n == nil && !c.IsGone(entry.Digest):
			live++
			continue
		case n == nil:
			problem.Kind, problem.Detail = StaleEntry, listing.Name+" lists a manifest that is gone"
			c.repairs.Remove(subject, entry.Digest)
		case !n.Manifest.RefersTo(subject):
			problem.Kind, problem.Detail = WrongSubject, listing.Name+" lists a manifest that does not refer to its subject"
			c.repairs.Remove(subject, entry.Digest)
		default:
			live++
			problem.Detail = entryFault(entry, n.Descriptor)
			if problem.Detail == "" {
				continue
			}
			problem.Kind, problem.Detail = WrongEntry, listing.Name+" lists it "+problem.Detail
			c.repairs.Of(subject).Correct = append(c.repairs.Of(subject).Correct, n.Manifest)
		}
		c.found(problem)
	}
	if !c.IsGone(subject) || len(c.marks.Of(subject)) > 0 {
		return
	}
	// While it lists a referrer, it is the only way to find that referrer, and stays.
	if live == 0 {
		c.repairs.Of(subject).Tidy = true
	}
	c.found(Problem{
		Kind: DanglingListing, Digest: subject, Subject: subject, Fixable: live == 0,
		Detail: fmt.Sprintf("%s lists %s of a subject that is gone", listing.Name, count(live, "referrer")),
	})
}

func entryFault(got, want oci.Descriptor) string {
	switch {
	case got.ArtifactType != want.ArtifactType:
		return fmt.Sprintf("with the type %q instead of %q", got.ArtifactType, want.ArtifactType)
	case got.MediaType != want.MediaType || got.Size != want.Size:
		return "with the wrong media type or size"
	}
	for key, value := range want.Annotations {
		if listed, ok := got.Annotations[key]; !ok || listed != value {
			return "without all of its annotations"
		}
	}
	return ""
}

// checkDiscoverable finds the referrers that other clients do not see when they ask about the subject.
func (c *checker) checkDiscoverable(s store.ReferrerLister) {
	unlisted := func(n *graph.Node, detail string) {
		c.repairs.Add(n.Manifest)
		c.found(Problem{Kind: UnlistedReferrer, Digest: n.Digest, Subject: n.Subject.Digest, Fixable: true, Detail: detail})
	}
	for _, n := range c.Unlisted {
		unlisted(n, "the store does not list it among the referrers of its subject")
	}
	for _, n := range c.Nodes {
		switch state := s.ListingState(n.Digest); {
		case n.Subject == nil:
		case state == store.LacksEntry:
			unlisted(n, "only an own tag leads to it, so other clients do not find it; if the registry has immutable tags, add --immutable-tags")
		case state == store.LacksAPIEntry:
			unlisted(n, "only the referrers tag lists it, and clients that use the referrers API do not find it")
		}
	}
}

func (c *checker) checkContent(ctx context.Context) error {
	for _, n := range c.Damaged {
		c.found(Problem{Kind: CorruptBlob, Digest: n.Digest, Detail: n.Err.Error()})
	}
	named := slices.Clone(c.Untagged)
	for _, tag := range c.Tags {
		named = append(named, tag.Descriptor)
		if tag.Digest == "" && !errors.Is(tag.Broken, oci.ErrSchema1) {
			c.found(Problem{Kind: MissingManifest, Detail: fmt.Sprintf("the tag %s cannot be read: %v", tag.Name, tag.Broken)})
		}
	}
	for _, desc := range oci.Unique(named) {
		if c.IsGone(desc.Digest) {
			c.found(Problem{Kind: MissingManifest, Digest: desc.Digest, Detail: "the store names a manifest that it does not have"})
		}
	}
	var blobs []oci.Descriptor
	user := map[digest.Digest]digest.Digest{}
	for _, n := range c.Nodes {
		for _, child := range n.Manifest.Children {
			if c.IsGone(child.Digest) {
				c.found(Problem{Kind: MissingManifest, Digest: child.Digest, Detail: "listed by the index " + string(n.Digest)})
			}
		}
		for _, blob := range n.Manifest.Blobs() {
			if user[blob.Digest] == "" {
				user[blob.Digest], blobs = n.Digest, append(blobs, blob)
			}
		}
	}
	c.report.Blobs = len(blobs)
	kinds, err := parallel.Map(ctx, blobs, func(ctx context.Context, blob oci.Descriptor) (ProblemKind, error) {
		err := c.blobs.CheckBlob(ctx, blob)
		if doubt := oci.Verifiable(blob.Digest); doubt != nil && !fault.NotFound.Matches(err) && ctx.Err() == nil {
			notice.Warnf(ctx, "%v", doubt)
			return "", nil
		}
		switch {
		case oci.IsForeign(blob) && (fault.NotFound.Matches(err) || fault.Unauthorized.Matches(err)):
			return "", nil
		case fault.NotFound.Matches(err):
			return MissingBlob, nil
		case fault.Check.Matches(err):
			return CorruptBlob, nil
		default:
			return "", err
		}
	})
	for i, kind := range kinds {
		if kind != "" {
			c.found(Problem{Kind: kind, Digest: blobs[i].Digest, Detail: "used by the manifest " + string(user[blobs[i].Digest])})
		}
	}
	return err
}

func count(n int, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return fmt.Sprint(n, " ", noun)
}
