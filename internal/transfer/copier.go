package transfer

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"strings"
	"sync"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/graph"
	"github.com/affix-oci/affix/internal/notice"
	"github.com/affix-oci/affix/internal/parallel"
	"github.com/affix-oci/affix/internal/progress"
	"github.com/affix-oci/affix/internal/store"
)

// Scrutiny is how closely a copy looks at what the target has.
type Scrutiny int

// The levels of scrutiny.
const (
	// CheckManifests looks for every manifest. If the target has one, it is assumed to have the blobs too.
	CheckManifests Scrutiny = iota
	// TrustTags stops at an index that the target has, unless attachments are wanted.
	TrustTags
	// CheckBlobs looks for every blob too.
	CheckBlobs
	// Rewrite does that, and writes every manifest, listing and tag again.
	Rewrite
)

// Options say what comes along with the roots, and how the target is treated.
type Options struct {
	// Recursive brings attachments, those of children included.
	Recursive bool
	Selector  graph.Selector
	Scrutiny  Scrutiny
	// NoClobber leaves a tag of the target that points to something else.
	NoClobber bool
	// IsAnothers, if set, names the tags of attachments that are not to be replaced, since another source has them too.
	IsAnothers func(tag string) bool
	// OwnTagsSuffice counts it as no change to list a referrer that an own tag leads to.
	// That is still tried, but under immutable tags it never succeeds.
	OwnTagsSuffice bool
	// DryRun only reads. The target may then be nil, for one that has nothing.
	DryRun bool
	// SourceTags, if set, holds all tags of the source. The caller then answers for
	// those that follow no convention, and they are not reported as left out.
	SourceTags []string
	// TargetTags, if set, holds all tags of the target, which saves asking for those that are not there.
	TargetTags map[string]bool
	// Mounts, if set, lets copies to several repositories of a registry mount each other's blobs.
	Mounts *Mounts
	// Admit, if set, sees all that a root brings along, and fails the root if some of it must not arrive.
	Admit func(context.Context, *graph.View, *graph.Graph) error
	// Outage, if set, can make the copier give up.
	Outage   Outage
	Progress progress.Func
}

// Outage tells the failure of one root from one that every root would meet.
type Outage interface {
	// Behind hears why a root has failed, and returns the reason to give up, if there is one.
	Behind(ctx context.Context, failure error) error
	// Wrote hears that the target has taken something.
	Wrote()
}

// Mounts remembers, for the repositories of one registry, which was the first to get each blob.
type Mounts struct {
	first parallel.Once[digest.Digest, store.BlobReader]
}

// Root is a manifest to copy, and its tags in the target.
type Root struct {
	graph.Root
	Tags []string
	// IsAttachment sends the root to the referrers repository, if there is one.
	IsAttachment bool
}

// Copier copies from one store to another. It remembers what it has done, so that
// the roots can come in batches. It is safe for concurrent use.
type Copier struct {
	from store.Source
	// to holds the store of each side. split is set if they differ.
	to         [2]store.Target
	split      store.Split
	opts       Options
	sourceTags graph.TagSource

	// givenUp ends, with the reason as its cause, when the copier gives up.
	givenUp context.Context
	giveUp  context.CancelCauseFunc

	mu   sync.Mutex
	done history
	// blobs holds those that the target is known to have.
	blobs   map[place]bool
	leftOut map[Omission]bool
}

// history is what the copy of some roots has dealt with.
type history struct {
	// children holds those that need not be entered again, and how many attachments each has.
	children map[digest.Digest]int
	// reached holds every manifest. It is false for one that came only as the subject of a referrer.
	reached map[digest.Digest]bool
	// tags holds those of the source that were copied, or have led to an attachment.
	tags map[string]bool
}

func newHistory() history {
	return history{children: map[digest.Digest]int{}, reached: map[digest.Digest]bool{}, tags: map[string]bool{}}
}

// place is content on one side of the target.
type place struct {
	digest digest.Digest
	side   Side
}

// NewCopier returns a copier that has done nothing yet.
func NewCopier(from store.Source, to store.Target, opts Options) *Copier {
	c := &Copier{from: from, to: [2]store.Target{to, to}, opts: opts, done: newHistory(), blobs: map[place]bool{}, leftOut: map[Omission]bool{}}
	c.givenUp, c.giveUp = context.WithCancelCause(context.Background())
	if split, ok := to.(store.Split); ok {
		c.split, c.to = split, [2]store.Target{split.Subjects(), split.Attachments()}
	}
	if opts.SourceTags != nil {
		c.sourceTags = withLaterTags(from, opts.SourceTags)
	}
	return c
}

// withLaterTags adds the tags that the source has once the roots are resolved. A pipeline that signs an image and
// then moves a tag to it may have done both since the first list. Reading referrers takes the quick list anyway.
func withLaterTags(from store.TagLister, earlier []string) graph.TagSource {
	if split, ok := from.(store.Split); ok {
		from = split.Attachments()
	}
	var listed parallel.Once[struct{}, graph.TagIndex]
	return func(ctx context.Context) (graph.TagIndex, error) {
		return listed.Settle(ctx, struct{}{}, func() (graph.TagIndex, error) {
			later, complete, err := from.QuickTags(ctx)
			if err == nil && !complete {
				later, err = from.Tags(ctx, "")
			}
			return graph.IndexTags(slices.Compact(slices.Sorted(slices.Values(slices.Concat(earlier, later))))), fault.NotFound.Ignore(err)
		})
	}
}

// Copy plans the copy of the roots and applies the plan or, in a dry run, only estimates it. It returns a result
// for each root. A caller that has looked at the source passes that view, so that the copy gets what it has seen.
func (c *Copier) Copy(ctx context.Context, view *graph.View, roots []Root) []Result {
	plan, finish := c.Plan(ctx, view, roots), c.Apply
	if c.opts.DryRun {
		finish = c.Estimate
	}
	results := finish(ctx, plan)
	for i, result := range results {
		if result.Err == nil {
			c.remember(plan.Roots[i].seen)
		}
	}
	c.leaveOut(ctx, plan.LeftOut...)
	if c.opts.Recursive && view.HasGuessedTags() {
		notice.Infof(ctx, "not all tags of the source were listed, so cosign tags with a prefix stay behind if there are any; affix sync finds them")
	}
	return results
}

// untilGivenUp returns a context that also ends when the copier gives up.
func (c *Copier) untilGivenUp(ctx context.Context) (_ context.Context, release func()) {
	ctx, cancel := context.WithCancel(ctx)
	stop := context.AfterFunc(c.givenUp, cancel)
	return ctx, func() { stop(); cancel() }
}

// failure returns what a root fails with that has met err: the reason to give up if there is one, and else err.
func (c *Copier) failure(ctx context.Context, err error) error {
	if err == nil {
		return nil
	}
	if c.opts.Outage != nil && ctx.Err() == nil {
		if cause := c.opts.Outage.Behind(ctx, err); cause != nil {
			c.giveUp(cause)
		}
	}
	return cmp.Or(context.Cause(c.givenUp), err)
}

// NewView returns a fresh view of the source.
func (c *Copier) NewView() *graph.View { return &graph.View{Store: c.from, Tags: c.sourceTags} }

func (c *Copier) remember(seen history) {
	c.mu.Lock()
	defer c.mu.Unlock()
	maps.Copy(c.done.tags, seen.tags)
	for d, whole := range seen.reached {
		c.done.reached[d] = c.done.reached[d] || whole
	}
	if !c.opts.DryRun { // in a dry run, each root has to show what its children lack
		maps.Copy(c.done.children, seen.children)
	}
}

// leaveOut tells of what is left out, unless a flag has asked for that.
func (c *Copier) leaveOut(ctx context.Context, omissions ...Omission) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, o := range omissions {
		if o.Reason == Excluded || c.leftOut[o] {
			continue
		}
		c.leftOut[o] = true
		if o.Reason == Lost {
			notice.Warnf(ctx, "%s", o.Message)
		} else {
			notice.Infof(ctx, "%s", o.Message)
		}
	}
}

// LeftOut returns what has been left out so far without a flag asking for it.
func (c *Copier) LeftOut() []Omission {
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.SortedFunc(maps.Keys(c.leftOut), func(a, b Omission) int { return strings.Compare(a.Message, b.Message) })
}

// Reached reports whether a copy has dealt with a manifest and its attachments. That includes a subject that is gone.
func (c *Copier) Reached(d digest.Digest) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.done.reached[d]
}

// Followed reports whether a tag of the source has led to an attachment, so that it needs no copy of its own.
func (c *Copier) Followed(tag string) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.done.tags[tag]
}

// attachmentSide returns the side that attachments go to.
func (c *Copier) attachmentSide() Side {
	if c.split != nil {
		return ReferrersRepo
	}
	return Images
}
