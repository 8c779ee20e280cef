// Package mirror is the one engine of sync, backup and restore. It chooses the roots of each
// repository, hands them to one copier in batches, and reports what became of each.
package mirror

import (
	"cmp"
	"context"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/opencontainers/go-digest"
	ocispec "github.com/opencontainers/image-spec/specs-go/v1"
	"golang.org/x/sync/semaphore"

	"github.com/affix-oci/affix/internal/budget"
	"github.com/affix-oci/affix/internal/graph"
	"github.com/affix-oci/affix/internal/inspect"
	"github.com/affix-oci/affix/internal/notice"
	"github.com/affix-oci/affix/internal/parallel"
	"github.com/affix-oci/affix/internal/progress"
	"github.com/affix-oci/affix/internal/reference"
	"github.com/affix-oci/affix/internal/store"
	"github.com/affix-oci/affix/internal/transfer"
	"github.com/affix-oci/affix/internal/verify"
)

const (
	// repositoriesAtOnce hides the round trips of small repositories behind each other.
	// How many requests a registry gets at once is still up to the limit of its host.
	repositoriesAtOnce = 64
	// rootsAtOnce bounds memory, however many repositories are large.
	rootsAtOnce = 4 * batchSize
)

// Rules say what is taken from a repository.
type Rules struct {
	Filter
	Platforms        []ocispec.Platform
	Selector         graph.Selector
	Gate             inspect.Gate
	ExcludeReferrers bool
	NoClobber        bool
	// TagPinned gives an image that has no tag its oci.PinnedTag.
	TagPinned bool
	// Delete removes the target's tags that the source no longer has. MaxDelete, if set, replaces the limit of half of them.
	Delete    bool
	MaxDelete *int
}

// Pair is a repository or layout, and where it is to be mirrored. With Wildcard,
// both are prefixes, and stand for all that is below them.
type Pair struct {
	Source, Target reference.Reference
	Wildcard       bool
	Rules

	// Names are asked for one by one, so each has to be there. With OnlyNames, no other tag is taken.
	Names     []Name
	OnlyNames bool
	// AttachmentTags takes the tags of attachments and listings like any others, as oras does in a backup.
	AttachmentTags bool
	// From and To, if set, are the open stores of Source and Target. The caller closes them.
	From store.Store
	To   store.Target

	// InCatalog marks a pair that a wildcard stood for. Its source may turn out to be empty.
	InCatalog bool

	// isChained marks a pair whose source is the target of an earlier pair.
	isChained bool
	// isLinked is set by markLinked, in a run with shards.
	isLinked bool
	// hasSelected is shared by the pairs of one wildcard or bundle. It is set once one of them has found something to mirror.
	hasSelected *atomic.Bool
}

// Together marks the pairs as the repositories of one bundle. It is then enough that one has a tag to mirror.
func Together(pairs []Pair) []Pair {
	shared := new(atomic.Bool)
	for i := range pairs {
		pairs[i].hasSelected = shared
	}
	return pairs
}

// Name is a tag, a digest, or both. With both, the digest is copied under the tag.
type Name struct {
	Tag    string
	Digest digest.Digest
}

// In returns the reference to the name in a repository.
func (n Name) In(repository string) string {
	if n.Tag != "" {
		repository += ":" + n.Tag
	}
	if n.Digest != "" {
		repository += "@" + string(n.Digest)
	}
	return repository
}

// Side opens the stores of the sources, or of the targets.
type Side interface {
	Open(ctx context.Context, ref reference.Reference, access store.Access) (store.Store, error)
	// Below lists the repositories below a prefix.
	Below(ctx context.Context, prefix reference.Reference) ([]reference.Reference, error)
}

// Options hold for all pairs.
type Options struct {
	// From and To open the stores that a pair does not bring.
	From, To Side
	ReachOf  ReachFunc
	// DryRun writes nothing, and tells what differs.
	DryRun bool
	// Verifier, if set, has to accept each source digest before it is copied.
	Verifier *verify.Verifier
	// Scrutiny is how closely the targets are looked at.
	Scrutiny transfer.Scrutiny
	// OwnTags says that the target gives each referrer a tag, which is then enough to have it.
	OwnTags  bool
	Shard    Shard
	Progress progress.Func
	// Counted, if set, hears how many tags are known, begun and done.
	Counted func(progress.Count)
	// Found, if set, hears which names of a pair are going to be copied, before any is.
	Found func([]Name)
	// Finished, if set, hears of each root as soon as it is done.
	Finished func(Result)
}

// run is the state of one Sync.
type run struct {
	Options
	mu        sync.Mutex
	count     progress.Count
	report    Report
	mounts    map[string]*transfer.Mounts // for each target registry
	dead      unreachable
	wildcards []wildcard
	roots     *semaphore.Weighted
	// bare names the images that have gone to a registry by their digest.
	bare []string
}

// wildcard is a pair of prefixes. failed says that its catalog could not be read, or had nothing for it.
type wildcard struct {
	Pair
	failed bool
}

// pathTo returns what the star stands for in a target, if the wildcard can lead there.
func (w wildcard) pathTo(target reference.Reference) (rest string, ok bool) {
	return strings.CutPrefix(placeOf(target), strings.TrimSuffix(placeOf(w.Target), "/")+"/")
}

// Sync mirrors the pairs. What fails is in the report, and does not stop the rest.
func Sync(ctx context.Context, pairs []Pair, opts Options) (*Report, error) {
	r := &run{Options: opts, mounts: map[string]*transfer.Mounts{}, dead: unreachable{reachOf: opts.ReachOf}, roots: semaphore.NewWeighted(rootsAtOnce)}
	pairs = slices.Clone(pairs)
	for i := range pairs {
		pairs[i].hasSelected = cmp.Or(pairs[i].hasSelected, new(atomic.Bool))
	}
	if r.Shard.Count > 1 {
		markLinked(pairs)
	}
	var err error
	for _, stage := range r.inStages(r.expand(ctx, pairs)) {
		err = parallel.Limited(ctx, min(repositoriesAtOnce, budget.From(ctx).Stores()), stage, func(ctx context.Context, t *turn) error {
			t.sync(ctx)
			return nil
		})
	}
	for _, pair := range pairs {
		if !pair.hasSelected.Load() && err == nil && !pair.InCatalog {
			notice.Warnf(ctx, "no tag of %s passes the filters", pair.name(pair.Source))
			r.report.unselected = append(r.report.unselected, pair.name(pair.Source))
		} else if err == nil && r.Shard.Count <= 1 && len(r.report.Repositories) == 0 { // a type may be in what this run has not seen
			pair.Selector.WarnUnmatched(ctx)
		}
	}
	r.warnOfBare(ctx)
	r.report.sort()
	return &r.report, err
}

// placeOf returns one name for a store, however the path of a layout is written.
func placeOf(ref reference.Reference) string {
	if path, err := filepath.Abs(ref.Layout); ref.Layout != "" && err == nil {
		return filepath.ToSlash(withoutLinks(path))
	}
	return ref.Path()
}

// withoutLinks resolves the symbolic links in as much of an absolute path as exists.
func withoutLinks(path string) string {
	if resolved, err := filepath.EvalSymlinks(path); err == nil {
		return resolved
	}
	if parent := filepath.Dir(path); parent != path {
		return filepath.Join(withoutLinks(parent), filepath.Base(path))
	}
	return path
}

// openSource returns the source of a pair, and what closes it.
func (r *run) openSource(ctx context.Context, pair Pair) (_ store.Store, release func(), _ error) {
	if pair.From != nil {
		return pair.From, func() {}, nil
	}
	s, err := r.From.Open(ctx, pair.Source, store.Read)
	return s, func() { _ = s.Close() }, err
}

// expand turns each wildcard into the pairs that the catalog of its registry has for it.
func (r *run) expand(ctx context.Context, pairs []Pair) (expanded []Pair) {
	for _, pair := range pairs {
		if !pair.Wildcard {
			expanded = append(expanded, pair)
			continue
		}
		sources, err := r.From.Below(ctx, pair.Source)
		for _, earlier := range expanded { // which may be about to make a repository there
			isListed := slices.ContainsFunc(sources, func(ref reference.Reference) bool { return ref.Repository == earlier.Target.Repository })
			if _, isBelow := pair.Source.PathTo(earlier.Target); isBelow && !isListed && err == nil {
				sources = append(sources, earlier.Target)
			}
		}
		found := pair.below(sources)
		if err == nil && len(found) == 0 {
			err = reference.ErrNoneBelow
		}
		if err != nil {
			r.failRepository(pair, err)
		}
		r.wildcards = append(r.wildcards, wildcard{pair, err != nil})
		expanded = append(expanded, found...)
	}
	return expanded
}

func (p Pair) below(sources []reference.Reference) (pairs []Pair) {
	// A mirror inside its own source is not mirrored again.
	_, nested := p.Source.PathTo(p.Target)
	for _, source := range sources {
		rest, _ := p.Source.PathTo(source)
		if _, isMirror := p.Target.PathTo(source); nested && isMirror {
			continue
		}
		pair := p
		pair.Wildcard, pair.InCatalog, pair.Source.Repository = false, true, source.Repository
		if pair.Target.Layout != "" {
			pair.Target.Layout = filepath.Join(p.Target.Layout, filepath.FromSlash(rest))
		} else {
			pair.Target.Repository = path.Join(p.Target.Repository, rest)
		}
		pairs = append(pairs, pair)
	}
	return pairs
}

// name returns one of the pair's two sides as the user wrote it.
func (p Pair) name(side reference.Reference) string {
	if p.Wildcard {
		return path.Join(side.Path(), "*")
	}
	return side.Path()
}

func (r *run) failRepository(pair Pair, err error) {
	pair.hasSelected.Store(true) // the failure says enough
	r.mu.Lock()
	defer r.mu.Unlock()
	r.report.Repositories = append(r.report.Repositories, Result{Source: pair.name(pair.Source), Target: pair.name(pair.Target)}.failed(err))
}
