package removal

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"time"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/attachment"
	"github.com/affix-oci/affix/internal/graph"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/removal/held"
	"github.com/affix-oci/affix/internal/store"
)

// Verdict says whether a tag goes, and why.
type Verdict struct {
	Tag    string
	Digest digest.Digest
	// Created is zero if the age is unknown or was not asked for.
	Created time.Time
	Goes    bool
	Reason  string
	// IsGone and Err say what an execution has made of a tag that goes.
	IsGone bool
	Err    error
}

const reasonMoved = "it has moved since the plan was made"

// tagPolicy decides which tags go. It also names the manifests that have to stay, with the reason for each.
type tagPolicy func(ctx context.Context, c *contents) (verdicts []Verdict, protected map[digest.Digest]string, err error)

// contents is everything in a store, read once for a removal of tags.
type contents struct {
	*graph.Survey
	// journals are what interrupted runs have left, and leftovers the manifests that they name.
	journals  []*oci.Manifest
	leftovers []oci.Descriptor
}

func readContents(ctx context.Context, s Store, also []oci.Descriptor) (*contents, error) {
	tags, err := store.ReadTags(ctx, s)
	if err != nil {
		return nil, err
	}
	c := &contents{}
	if c.journals, c.leftovers, err = readJournals(ctx, s, tags); err != nil {
		return nil, err
	}
	c.Survey, err = graph.TakeSurvey(ctx, s, graph.Scope{Tags: tags, Also: slices.Concat(also, c.leftovers)})
	return c, err
}

// userTags returns the tags that can go by themselves. Any other tag goes with what it is about.
func (c *contents) userTags() []store.Tag {
	return slices.DeleteFunc(slices.Clone(c.Tags), func(tag store.Tag) bool {
		// A tool that affix does not know may attach by such a name.
		about := attachment.NamedFor(tag.Name)
		mayAttach := about != "" && about != tag.Digest && c.Node(about) != nil
		return tag.Role != attachment.RoleUser || mayAttach || store.IsWorkTag(tag.Name)
	})
}

// PlanUntags works out what goes with the tags for which isDue is true: each manifest
// that nothing else holds, with its children and attachments. A manifest for which
// stays returns a reason is kept.
func PlanUntags(ctx context.Context, s Store, isDue func(tag string) bool, stays func(digest.Digest) string) (*Plan, error) {
	return planUntags(ctx, s, nil, isDue, stays)
}

// PlanLeftovers follows a plan that has been carried out beside other jobs. An image may have stayed for
// the sake of their tags, while they have kept it for ours. It returns nil if there can be no such image.
func (p *Plan) PlanLeftovers(ctx context.Context, s Store, stays func(digest.Digest) string) (*Plan, error) {
	isOthers := func(tag store.Tag) bool { return p.OthersRemove[tag.Name] && p.due[tag.Name] == "" }
	var shared []oci.Descriptor
	for _, kept := range p.Kept {
		if kept.Link.Digest == "" { // it is no attachment
			shared = append(shared, kept.Descriptor)
		}
	}
	if len(shared) == 0 || !slices.ContainsFunc(p.tags, isOthers) {
		return nil, nil
	}
	return planUntags(ctx, s, shared, func(string) bool { return false }, stays)
}

func planUntags(ctx context.Context, s Store, leftovers []oci.Descriptor, isDue func(tag string) bool, stays func(digest.Digest) string) (*Plan, error) {
	return planTags(ctx, s, leftovers, func(_ context.Context, c *contents) (verdicts []Verdict, _ map[digest.Digest]string, _ error) {
		c.leftovers = append(c.leftovers, leftovers...)
		for _, tag := range c.userTags() {
			if isDue(tag.Name) {
				verdicts = append(verdicts, Verdict{Tag: tag.Name, Digest: tag.Digest, Goes: true})
			}
		}
		protected := map[digest.Digest]string{}
		for _, n := range c.Nodes {
			if reason := stays(n.Digest); reason != "" {
				protected[n.Digest] = reason
			}
		}
		return verdicts, protected, nil
	})
}

// planTags also looks for the given manifests, which no tag need lead to.
func planTags(ctx context.Context, s Store, also []oci.Descriptor, policy tagPolicy) (*Plan, error) {
	c, err := readContents(ctx, s, also)
	if err != nil {
		return nil, err
	}
	verdicts, protected, err := policy(ctx, c)
	if err != nil {
		return nil, err
	}
	due := map[string]digest.Digest{}
	for _, v := range verdicts {
		if v.Goes {
			due[v.Tag] = v.Digest
		}
	}
	plan := &Plan{planner: newPlanner(held.New(nil))}
	if len(due)+len(c.journals)+len(c.leftovers) > 0 {
		if plan, err = c.plan(due, protected); err != nil {
			return nil, err
		}
	}
	plan.Verdicts, plan.contents, plan.tags, plan.due = verdicts, c, c.Tags, due
	plan.replan = func(ctx context.Context) (*Plan, error) { return planTags(ctx, s, also, policy.limitedTo(plan)) }
	return plan, nil
}

// limitedTo lets a tag go only if an earlier plan had it, and it still points to the same manifest. What that plan kept stays.
func (policy tagPolicy) limitedTo(earlier *Plan) tagPolicy {
	agreed, kept := earlier.due, earlier.Kept
	return func(ctx context.Context, c *contents) ([]Verdict, map[digest.Digest]string, error) {
		verdicts, protected, err := policy(ctx, c)
		if err != nil {
			return nil, nil, err
		}
		for _, k := range kept {
			protected[k.Digest] = cmp.Or(protected[k.Digest], "it was not in the plan")
		}
		for i, v := range verdicts {
			if d, ok := agreed[v.Tag]; ok && d != v.Digest {
				verdicts[i].Goes, verdicts[i].Reason = false, reasonMoved
			} else if !ok && v.Goes {
				verdicts[i].Goes, verdicts[i].Reason = false, "it was not in the plan"
			}
		}
		return verdicts, protected, nil
	}
}

// plan works out what the due tags take along.
func (c *contents) plan(due map[string]digest.Digest, protected map[digest.Digest]string) (*Plan, error) {
	remaining := slices.DeleteFunc(slices.Clone(c.Tags), func(tag store.Tag) bool { _, goes := due[tag.Name]; return goes })
	holders, err := holdersIn(c.Survey, remaining)
	if err != nil {
		return nil, err
	}
	maps.Copy(holders.Protected, protected)
	p := newPlanner(holders)
	p.withChildren, p.lost = true, c.lostSubjects(holders)
	dueOn := map[digest.Digest][]string{}
	for _, tag := range slices.Sorted(maps.Keys(due)) {
		d := due[tag]
		if n := c.Node(d); n != nil && dueOn[d] == nil {
			p.proposeUnheld(n, "its tag goes", "")
		}
		dueOn[d] = append(dueOn[d], tag)
	}
	for _, desc := range c.leftovers {
		if n := c.Node(desc.Digest); n != nil {
			p.proposeUnheld(n, "an interrupted run left it", "")
		}
	}
	plan, err := p.finish()
	if err != nil {
		return nil, err
	}
	for i, r := range plan.Removals {
		if !r.OnlyTag {
			plan.Removals[i].Tags = slices.Concat(dueOn[r.Digest], r.Tags)
		}
	}
	plan.withListings = true
	plan.Bytes, plan.wholeListings = c.bytesOnlyOf(p.going.Manifests), c.wholeListings(holders, p.going)
	return plan, nil
}

// lostSubjects returns the subjects that are gone, unless an index lists them or a mark says that they are in another repository.
func (c *contents) lostSubjects(holders *held.Holders) map[digest.Digest]bool {
	lost, marks := map[digest.Digest]bool{}, store.MarksIn(c.Tags)
	for _, subject := range c.Absent {
		lost[subject.Digest] = holders.IndexOf(subject.Digest) == "" && len(marks.Of(subject.Digest)) == 0
	}
	return lost
}

// bytesOnlyOf adds up the manifests that go, and the blobs that no other manifest uses.
func (c *contents) bytesOnlyOf(going map[digest.Digest]bool) (total int64) {
	sizes := map[digest.Digest]int64{}
	for _, n := range c.Nodes {
		if going[n.Digest] {
			for _, desc := range append(n.Manifest.Blobs(), n.Descriptor) {
				sizes[desc.Digest] = max(0, desc.Size)
			}
		}
	}
	for _, n := range c.Nodes {
		if !going[n.Digest] {
			for _, blob := range n.Manifest.Blobs() {
				delete(sizes, blob.Digest)
			}
		}
	}
	for _, size := range sizes {
		total += size
	}
	return total
}

// wholeListings returns the subjects that go with all their referrers, and the index that
// lists those, or "" if there is none. Deleting that index is much cheaper than editing it.
func (c *contents) wholeListings(holders *held.Holders, going held.Going) map[digest.Digest]digest.Digest {
	listings := map[digest.Digest]digest.Digest{}
	for d := range going.Manifests {
		if !slices.ContainsFunc(c.Node(d).Attachments, func(a graph.Attachment) bool { return !going.Manifests[a.Digest] }) {
			listings[d] = ""
		}
	}
	stays := func(entry oci.Descriptor) bool { return !going.Manifests[entry.Digest] && !c.IsGone(entry.Digest) }
	for _, tag := range c.Tags {
		_, isWhole := listings[tag.Subject]
		switch {
		case !isWhole:
		case tag.Role == attachment.RoleListing && holders.Disposable(tag.Digest) && !slices.ContainsFunc(tag.Entries, stays):
			listings[tag.Subject] = tag.Digest
		case tag.Role == attachment.RoleListing, tag.Role == attachment.RoleOwn:
			delete(listings, tag.Subject)
		}
	}
	return listings
}
