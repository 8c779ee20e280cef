package layout

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"runtime"
	"slices"
	"sync"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/attachment"
	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/notice"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/parallel"
	"github.com/affix-oci/affix/internal/store"
)

// errOvertaken says that a writer has replaced a listing since index.json was read.
var errOvertaken = errors.New("the layout changed while it was read")

// Referrers implements store.Store. Its first call reads every manifest that
// index.json leads to. That covers all three conventions, as a listing is an index.
func (l *Layout) Referrers(ctx context.Context, subject digest.Digest, _ string) ([]oci.Descriptor, error) {
	snap, err := l.snapshot()
	if err != nil {
		return nil, err
	}
	candidates, err := snap.candidates.get(func() (map[digest.Digest][]oci.Descriptor, error) { return l.findCandidates(ctx, snap) })
	if errors.Is(err, errOvertaken) {
		l.forgetSnapshot()
		return l.Referrers(ctx, subject, "")
	}
	if err == nil {
		_, err = l.listed(snap) // for ListingState, which cannot fail
	}
	if err != nil {
		return nil, err
	}
	var entries []oci.Descriptor
	for _, desc := range candidates[subject] {
		switch m, err := l.load(desc); {
		case failure(err) != nil:
			return nil, err
		case err != nil:
			snap.hasHoles.Store(true)
			warnUnreadable(ctx, desc, err)
		case m.RefersTo(subject):
			entries = append(entries, m.Entry())
		}
	}
	slices.SortFunc(entries, func(a, b oci.Descriptor) int { return cmp.Compare(a.Digest, b.Digest) })
	return oci.Unique(entries), nil
}

func warnUnreadable(ctx context.Context, desc oci.Descriptor, err error) {
	if !fault.NotFound.Matches(err) && oci.IsManifestType(desc.MediaType) {
		notice.Warnf(ctx, "skipping an unreadable manifest: %v", err)
	}
}

// findCandidates parses only indexes, and manifests that are damaged or have escapes in their text.
// The rest, which in a large layout is nearly all, is searched as bytes.
func (l *Layout) findCandidates(ctx context.Context, snap *snapshot) (map[digest.Digest][]oci.Descriptor, error) {
	isCurrent := sync.OnceValues(func() (bool, error) { return l.isCurrent(snap) })
	var mu sync.Mutex
	candidates, unopened, places := map[digest.Digest][]oci.Descriptor{}, map[digest.Digest]error{}, placesOf(snap.entries)
	note := func(desc oci.Descriptor, subjects ...digest.Digest) {
		mu.Lock()
		defer mu.Unlock()
		for _, subject := range subjects {
			candidates[subject] = append(candidates[subject], oci.Plain(desc))
		}
	}
	read := func(desc oci.Descriptor) (m *oci.Manifest, _ error) {
		raw, err := l.readManifest(desc.Digest)
		if failure(err) != nil {
			if !l.staysClosed(desc.Digest) {
				return nil, err
			}
			mu.Lock()
			defer mu.Unlock()
			unopened[desc.Digest] = err
			return nil, nil
		}
		if fault.NotFound.Matches(err) && oci.IsIndexType(desc.MediaType) {
			if current, err := isCurrent(); err != nil || !current {
				return nil, cmp.Or(err, errOvertaken)
			}
		}
		// Damage may have changed the very subject that is searched for.
		isDamaged := err == nil && desc.Digest.Algorithm().FromBytes(raw) != desc.Digest
		if err != nil || isDamaged || int64(len(raw)) != desc.Size {
			snap.hasHoles.Store(true)
		}
		if isDamaged || bytes.Contains(raw, []byte(`"manifests"`)) || bytes.Contains(raw, []byte(`\u00`)) {
			m, err = parseManifest(raw, desc)
		} else {
			note(desc, digestsAfterSubject(raw)...)
		}
		if err != nil {
			warnUnreadable(ctx, desc, err)
		}
		return m, nil
	}
	err := traverse(ctx, snap.entries, read, func(m *oci.Manifest) []oci.Descriptor {
		if m.Subject != nil {
			note(m.Descriptor, m.Subject.Digest)
		}
		places.addChildren(m)
		return m.Children
	})
	if err != nil {
		return nil, err
	}
	for _, d := range slices.Sorted(maps.Keys(unopened)) {
		switch {
		case l.opts.Access == store.Create: // a copy writes it again if the source has it
			notice.Warnf(ctx, "a manifest in the target cannot be opened: %v", unopened[d])
		case len(places.subjects[d]) > 0: // reading the referrers of those fails
			note(oci.Descriptor{Digest: d}, places.subjects[d]...)
		case places.hasOwn[d]:
			notice.Warnf(ctx, "a manifest cannot be opened, so it is missed if it is attached to something: %v", unopened[d])
		default:
			return nil, fmt.Errorf("a manifest that may be attached to any image cannot be opened: %w", unopened[d])
		}
		snap.passedOver.Store(d, true)
	}
	return candidates, nil
}

// staysClosed reports whether a manifest fails to open a second time. What is remembered must not rest on a failure that passes.
func (l *Layout) staysClosed(d digest.Digest) bool {
	_, err := l.readManifest(d)
	return failure(err) != nil
}

// places is what the entries and indexes of a layout tell of a manifest without opening it.
type places struct {
	// hasOwn holds the manifests that have a tag, or are a platform of an index.
	hasOwn map[digest.Digest]bool
	// subjects holds, for listings and what they list, whose they are.
	subjects map[digest.Digest][]digest.Digest
}

func placesOf(entries []oci.Descriptor) places {
	p := places{map[digest.Digest]bool{}, map[digest.Digest][]digest.Digest{}}
	for _, entry := range entries {
		_, subject := attachment.RoleByName(tagOf(entry))
		if subject = cmp.Or(annotatedSubject(entry), subject); subject != "" {
			p.subjects[entry.Digest] = append(p.subjects[entry.Digest], subject)
		} else if isNamed(entry) {
			p.hasOwn[entry.Digest] = true
		}
	}
	return p
}

func (p places) addChildren(index *oci.Manifest) {
	for _, child := range index.Children {
		if child.Platform != nil {
			p.hasOwn[child.Digest] = true
		} else if subjects := p.subjects[index.Digest]; len(subjects) > 0 && index.Subject == nil {
			p.subjects[child.Digest] = append(p.subjects[child.Digest], subjects...)
		}
	}
}

// digestsAfterSubject returns some strings, among them the subject's digest if raw has one.
func digestsAfterSubject(raw []byte) (digests []digest.Digest) {
	_, rest, _ := bytes.Cut(raw, []byte(`"subject"`))
	for text := range bytes.SplitSeq(rest, []byte(`"`)) {
		if bytes.HasPrefix(text, []byte("sha")) {
			digests = append(digests, digest.Digest(text))
		}
	}
	return digests
}

// traverse reads the roots, and in turn what visit returns, each digest once.
// read runs concurrently and may return nil to skip; visit runs in order.
func traverse(ctx context.Context, roots []oci.Descriptor, read func(oci.Descriptor) (*oci.Manifest, error), visit func(*oci.Manifest) []oci.Descriptor) error {
	const batch = 1024 // bounds the manifests in memory
	seen := make(map[digest.Digest]bool, len(roots))
	var queue []oci.Descriptor
	enqueue := func(descs []oci.Descriptor) {
		for _, desc := range descs {
			if !seen[desc.Digest] {
				seen[desc.Digest] = true
				queue = append(queue, desc)
			}
		}
	}
	enqueue(roots)
	for len(queue) > 0 {
		current := queue[:min(batch, len(queue))]
		queue = queue[len(current):]
		manifests := make([]*oci.Manifest, len(current))
		workers := runtime.GOMAXPROCS(0)
		err := parallel.Each(ctx, parallel.Indexes(workers), func(_ context.Context, first int) (err error) {
			for i := first; i < len(current) && err == nil; i += workers {
				manifests[i], err = read(current[i])
			}
			return err
		})
		if err != nil {
			return err
		}
		for _, m := range manifests {
			if m != nil {
				enqueue(visit(m))
			}
		}
	}
	return nil
}
