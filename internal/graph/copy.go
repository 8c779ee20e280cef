package graph

import (
	"cmp"
	"context"
	"slices"
	"sync"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/attachment"
	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/parallel"
	"github.com/affix-oci/affix/internal/progress"
	"github.com/affix-oci/affix/internal/store"
)

// CopyOptions say what comes along with the roots, and how closely the target is looked at.
type CopyOptions struct {
	// Recursive brings attachments, those of children included.
	Recursive bool
	Selector  Selector
	// Mend looks for the blobs even of a manifest that the target has.
	Mend bool
	// Force does that too, and writes every manifest, entry and tag again.
	Force bool
	// NoClobber leaves a tag of the target that names something else.
	NoClobber bool
	// OwnTagsSuffice counts it as no change to list a referrer that an own tag leads to.
	// That is still tried, but under immutable tags it never succeeds.
	OwnTagsSuffice bool
	// DryRun only reads. The target may then be nil, for one that has nothing.
	DryRun bool
	// SourceTags, if set, holds every tag of the source, which saves asking for cosign tags.
	SourceTags map[string]bool
	// TargetTags is the same for the target.
	TargetTags map[string]bool
	// Twins, if set, lets copies to several repositories of a registry mount each other's blobs.
	Twins    *Twins
	Progress progress.Func
}

// Root is a manifest to copy, and its tags in the target.
type Root struct {
	// Manifest needs no content: it is read if need be. With only a digest, it
	// need not exist, and stands for what is attached to it.
	Manifest *oci.Manifest
	Tags     []string
}

// Copied is what a copy did for one root or, in a dry run, would do.
type Copied struct {
	// Attachments counts all that the root has, new or not.
	Attachments int
	// Changes counts the manifests, blobs, entries and tags that the target lacked.
	Changes int
	// Bytes is what was sent. Content that roots share counts for the first.
	Bytes int64
	// Created holds the tags that are new, Moved those that named something else, and Kept those that NoClobber left.
	Created, Moved, Kept []string
}

// Copier copies from one store to another. What one call has finished, the next does not ask about.
type Copier struct {
	from store.Source
	to   store.Target
	opts CopyOptions
	// apart copies the attachments, where the target keeps them in another store.
	apart *Copier
	// attachmentsOf is set in that copier.
	attachmentsOf store.Split

	mu sync.Mutex
	// finished holds the children that are copied, and how many attachments each has.
	finished map[digest.Digest]int
	// reached holds all that is copied with its attachments, and whether a referrer was among those.
	reached map[digest.Digest]bool
	// placed holds the blobs that the target is known to have.
	placed map[digest.Digest]bool
}

// NewCopier returns a copier. It is safe for concurrent use.
func NewCopier(from store.Source, to store.Target, opts CopyOptions) *Copier {
	if parted, ok := to.(store.Split); ok {
		return newPartedCopier(from, parted, opts)
	}
	return &Copier{from: from, to: to, opts: opts, finished: map[digest.Digest]int{}, reached: map[digest.Digest]bool{}, placed: map[digest.Digest]bool{}}
}

// Copy is Copier.Copy for a single use.
func Copy(ctx context.Context, from store.Source, to store.Target, roots []Root, opts CopyOptions) ([]Copied, error) {
	return NewCopier(from, to, opts).Copy(ctx, roots)
}

// copyRun is the state of one Copy.
type copyRun struct {
	*Copier
	target *target
	walker *walker
	// nodes are those that the target is to have.
	nodes []*Node
	// tagsOf holds the tags that each root is to have.
	tagsOf map[digest.Digest][]string

	// Guarded by the copier's lock:
	missing, unlisted, unmarked, foundByOwnTag map[*Node]bool
	sent                                       map[digest.Digest]bool // blobs
	retagged                                   map[string]bool
}

// Copy copies the roots with their children, subjects and blobs, bytes
// unchanged. It reads only the manifests that the target lacks, and the indexes
// that lead to attachments. Tags move last, and all of it is committed.
func (c *Copier) Copy(ctx context.Context, roots []Root) ([]Copied, error) {
	if c.apart != nil {
		return c.copyParted(ctx, roots)
	}
	return c.copy(ctx, roots)
}

func (c *Copier) copy(ctx context.Context, roots []Root) ([]Copied, error) {
	r := &copyRun{
		Copier: c, target: &target{store: c.to, opts: c.opts}, tagsOf: map[digest.Digest][]string{},
		missing: map[*Node]bool{}, unlisted: map[*Node]bool{}, unmarked: map[*Node]bool{}, foundByOwnTag: map[*Node]bool{},
		sent: map[digest.Digest]bool{}, retagged: map[string]bool{},
	}
	f := follow{children: true, subjects: true, attachments: c.opts.Recursive, choose: c.opts.Selector.direct(), finished: c.isFinished}
	if !c.opts.Force && !c.opts.Mend {
		f.unread = r.isInPlace
	}
	if r.walker = newWalker(c.from, f); c.opts.SourceTags != nil {
		r.walker.knowTags(c.opts.SourceTags)
	}
	for _, root := range roots {
		r.walker.know(root.Manifest)
		r.tagsOf[root.Manifest.Digest] = append(r.tagsOf[root.Manifest.Digest], root.Tags...)
	}
	var starts []*start
	err := parallel.All(ctx,
		func(ctx context.Context) error { return parallel.Each(ctx, roots, r.target.lookAhead) },
		func(ctx context.Context) (err error) { starts, err = r.walk(ctx, roots); return err })
	if err == nil {
		r.nodes = r.toPlace(starts)
		err = r.compare(ctx)
	}
	if err == nil {
		err = r.copyNodes(ctx)
	}
	if err == nil {
		err = r.markSubjects(ctx)
	}
	if err == nil {
		err = r.link(ctx, starts)
	}
	if err != nil {
		return nil, err
	}
	if !c.opts.DryRun && len(r.missing)+len(r.unlisted)+len(r.sent)+len(r.retagged) > 0 {
		if err := c.to.Commit(ctx); err != nil {
			return nil, err
		}
	}
	return r.account(starts), nil
}

// Reached reports whether a call has dealt with the manifest d and what is attached to it.
func (c *Copier) Reached(d digest.Digest) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	_, reached := c.reached[d]
	return reached
}

// Lists reports whether a call has found a referrer of d.
func (c *Copier) Lists(d digest.Digest) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.reached[d]
}

func (c *Copier) isFinished(d digest.Digest) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	_, finished := c.finished[d]
	return finished
}

// start is a root, as the manifests that it stands for and the tags that are to be set.
type start struct {
	manifests []*oci.Manifest
	tags      []string
	Copied
}

func (r *copyRun) walk(ctx context.Context, roots []Root) ([]*start, error) {
	starts, err := parallel.Map(ctx, roots, r.begin)
	if err != nil {
		return nil, err
	}
	var manifests []*oci.Manifest
	for _, s := range starts {
		manifests = append(manifests, s.manifests...)
	}
	_, err = r.walker.walk(ctx, manifests...)
	return starts, err
}

func (r *copyRun) begin(ctx context.Context, root Root) (*start, error) {
	m, s := root.Manifest, &start{}
	// A referrers tag stands for what it lists, and an own tag for its referrer. The
	// target has its own way to list them, and would lose entries if the tag were copied.
	if len(root.Tags) == 1 && attachment.IsDigestTag(root.Tags[0]) {
		if listed, ok, err := r.listedBy(ctx, root.Tags[0], m); ok || err != nil {
			return &start{manifests: listed}, err
		}
	}
	for _, tag := range root.Tags {
		if keep, err := r.target.keeps(ctx, tag, m.Descriptor); err != nil {
			return nil, err
		} else if keep {
			s.Kept = append(s.Kept, tag)
		} else {
			s.tags = append(s.tags, tag)
		}
	}
	if len(s.Kept) > 0 && len(s.tags) == 0 {
		return s, nil
	}
	if m.Raw == nil && r.walker.follow.unread != nil && (!m.IsIndex() || !r.opts.Recursive) {
		if settled, err := r.target.isSettled(ctx, m.Digest, s.tags); settled || err != nil {
			s.manifests = []*oci.Manifest{m}
			return s, err
		}
	}
	m, err := r.readRoot(ctx, m)
	s.manifests = []*oci.Manifest{m}
	return s, err
}

func (r *copyRun) readRoot(ctx context.Context, m *oci.Manifest) (*oci.Manifest, error) {
	if m.Raw != nil {
		return m, nil
	}
	read, err := r.walker.read(ctx, m.Digest)
	if read == nil && err == nil && m.MediaType != "" {
		err = fault.NotFound.Errorf("the manifest %s is not there", m.Digest)
	}
	return cmp.Or(read, m), err
}

// listedBy returns the referrers that a tag lists, if that is what the tag is for.
func (r *copyRun) listedBy(ctx context.Context, tag string, m *oci.Manifest) (listed []*oci.Manifest, ok bool, err error) {
	_, mayList := oci.ParseReferrersTag(tag)
	if role, _ := attachment.RoleOf(tag, m.Descriptor); role != attachment.RoleOwn && (!mayList || !m.IsIndex()) {
		return nil, false, nil
	}
	if m, err = r.readRoot(ctx, m); err != nil || !mayList && m.Subject == nil {
		return nil, true, err // an own tag on no referrer is the source's bookkeeping
	}
	if !mayList {
		return []*oci.Manifest{m}, true, nil
	}
	listing, err := store.AsListing(ctx, walked{r.from, r.walker.lookup}, tag, m)
	if listing == nil {
		return nil, false, err
	}
	listed, err = parallel.Map(ctx, m.Children, func(ctx context.Context, entry oci.Descriptor) (*oci.Manifest, error) {
		return r.walker.read(ctx, entry.Digest)
	})
	return slices.DeleteFunc(listed, func(m *oci.Manifest) bool { return m == nil }), true, err
}

// isInPlace reports whether the target has all that a link leads to, so that it need not be read.
func (r *copyRun) isInPlace(ctx context.Context, to link) (bool, error) {
	if r.isNotWanted(to) {
		return true, nil
	}
	// A selector needs the content, and an index leads on to more attachments.
	if to.kind != toChild && to.depth == 0 && !r.opts.Selector.IsZero() || !oci.IsManifestType(to.MediaType) ||
		oci.IsIndexType(to.MediaType) && r.opts.Recursive || oci.Verifiable(to.Digest) != nil {
		return false, nil
	}
	if has, err := r.target.has(ctx, to.Digest); !has {
		return false, err
	}
	switch {
	case to.kind == toReferrer:
		return r.target.lists(ctx, to.from, to.Digest)
	case to.kind == toCosign:
		return r.target.isSettled(ctx, to.Digest, []string{to.cosignTag})
	case to.Platform == nil && to.ArtifactType != "" || oci.IsBuildAttestation(to.Descriptor):
		// It may be a referrer too, which is listed for sure only once the tag of its index has moved.
		return r.target.isSettled(ctx, to.from, r.tagsOf[to.from])
	}
	return true, nil
}

// compare finds out what the target lacks.
func (r *copyRun) compare(ctx context.Context) error {
	return parallel.Each(ctx, r.nodes, func(ctx context.Context, n *Node) error {
		if n.Raw == nil {
			return nil
		}
		has, err := r.target.has(ctx, n.Digest)
		has = has && !r.opts.Force
		listed := n.Subject == nil
		if has && !listed {
			listed, err = r.target.lists(ctx, n.Subject.Digest, n.Digest)
		}
		r.mu.Lock()
		defer r.mu.Unlock()
		if !has {
			r.missing[n] = true
		}
		if !listed {
			r.unlisted[n] = true
			r.foundByOwnTag[n] = has && r.opts.OwnTagsSuffice && r.to.ListingState(n.Digest) == store.LacksEntry
		}
		return err
	})
}
