package layout

import (
	"context"
	"encoding/json"
	"errors"
	"io/fs"
	"maps"
	"slices"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/oci"
)

// baseFile, beside index.json, marks a delta and holds its Base.
const baseFile = "affix-base.json"

// ErrLeftToBase reports a blob that a delta does not hold.
var ErrLeftToBase = errors.New("leaves this blob to its base")

// Base is an earlier bundle, whose blobs a delta leaves out.
type Base struct {
	// Name is the name that its file had.
	Name string `json:"name"`
	// Blobs holds, for each blob, the repositories that have it in the base.
	Blobs map[digest.Digest][]string `json:"blobs"`
}

// Has reports whether the blob is left to the base. A nil Base has none.
func (b *Base) Has(d digest.Digest) bool {
	if b == nil {
		return false
	}
	_, has := b.Blobs[d]
	return has
}

func readBase(files source) (*Base, error) {
	data, err := readFile(files, baseFile, maxIndexSize)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	if err != nil {
		return nil, err
	}
	base := &Base{}
	if err := json.Unmarshal(data, base); err != nil {
		return nil, fault.Check.Errorf("%s is not valid: %w", baseFile, err)
	}
	return base, nil
}

// Base returns what the layout leaves to an earlier bundle, or nil if it is no delta.
func (l *Layout) Base() *Base { return l.base }

// AsBase returns the blobs that a restore of the layout brings: those that its manifests name, and that it or its own base holds.
// A blob of an entry without a repository has the holder "".
func (l *Layout) AsBase(ctx context.Context, name string) (*Base, error) {
	snap, err := l.snapshot()
	if err != nil {
		return nil, err
	}
	stored, err := l.files.blobs()
	if err != nil {
		return nil, err
	}
	base := &Base{Name: name, Blobs: map[digest.Digest][]string{}}
	read := func(desc oci.Descriptor) (*oci.Manifest, error) {
		m, err := l.load(desc)
		return m, fault.NotFound.Ignore(err) // docker save leaves out platforms
	}
	for _, repository := range slices.Sorted(maps.Keys(snap.byRepository())) {
		err := traverse(ctx, snap.byRepository()[repository], read, func(m *oci.Manifest) []oci.Descriptor {
			for _, blob := range m.Blobs() {
				_, isStored := slices.BinarySearch(stored, blob.Digest)
				if holders := base.Blobs[blob.Digest]; (isStored || l.base.Has(blob.Digest)) && !slices.Contains(holders, repository) {
					base.Blobs[blob.Digest] = append(holders, repository)
				}
			}
			return m.Children
		})
		if err != nil {
			return nil, err
		}
	}
	return base, nil
}

// Attribute gives the blobs that have no repository to this one. Without one, a restore could not find them, so they are dropped.
func (b *Base) Attribute(repository string) {
	for d, holders := range b.Blobs {
		if holders[0] == "" { // it sorts first
			holders[0] = repository
		}
		if b.Blobs[d] = slices.DeleteFunc(holders, func(name string) bool { return name == "" }); len(b.Blobs[d]) == 0 {
			delete(b.Blobs, d)
		}
	}
}

// Omit makes the draft a delta: it drops the blobs that base has, and keeps every
// manifest. It returns the number of bytes that this saves.
func (d *Draft) Omit(base *Base) (saved int64) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.base = &Base{Name: base.Name, Blobs: map[digest.Digest][]string{}}
	for name, blob := range d.blobs {
		if isManifest := blob.Origin == nil; !isManifest && base.Has(name) {
			d.base.Blobs[name] = base.Blobs[name]
			saved += blob.Size
			delete(d.blobs, name)
		}
	}
	return saved
}
