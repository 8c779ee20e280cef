//go:build unix

package e2e

import (
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"

	"github.com/opencontainers/go-digest"
	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/test/rig"
)

// This file is the oracle of TestAMirrorIsComplete and TestFaultSweep. It spells tags by itself and
// knows what it has generated, so it shares nothing with the product's walk.

// piece is a generated manifest.
type piece struct {
	*oci.Manifest
	name     string
	children []*piece
	// platforms has the architecture of each child, or "".
	platforms []string
	attached  []*piece

	// An attachment has a subject. It names that in its manifest, unless it has a tieTag.
	subject *piece
	tieTag  string
	kind    string

	userTags []string
	// told says that a tag of the source is named for it.
	told bool
}

// generator fills a source. Its two seeders are one unless the source has a referrers repository.
type generator struct {
	*rand.Rand
	images, attachments *rig.Seeder
	// listsByTag says that each subject gets a referrers tag or a mark.
	listsByTag bool
	pieces     []*piece
}

func spelled(d digest.Digest) string { return strings.Replace(string(d), ":", "-", 1) }

func (g *generator) add(p *piece) *piece {
	g.pieces = append(g.pieces, p)
	return p
}

func (g *generator) nextName(what string) string { return fmt.Sprint(what, len(g.pieces)) }

func (g *generator) image() *piece {
	name := g.nextName("image")
	return g.add(&piece{Manifest: g.images.Put(rig.Artifact{Name: name}), name: name})
}

// index lists new images, shared ones and other indexes, and perhaps what a builder attaches inside it.
func (g *generator) index() *piece {
	index := &piece{}
	var entries []oci.Descriptor
	list := func(child *piece, architecture string, annotations map[string]string) {
		entry := oci.Plain(child.Descriptor)
		entry.Annotations = annotations
		if architecture != "" {
			entry.Platform = &ocispec.Platform{OS: map[bool]string{true: "unknown", false: "linux"}[architecture == "unknown"], Architecture: architecture}
		}
		if annotations != nil {
			architecture = "" // it is no platform, whatever it states
		}
		entries, index.children, index.platforms = append(entries, entry), append(index.children, child), append(index.platforms, architecture)
	}
	for _, architecture := range [][]string{{"amd64"}, {"amd64", "arm64"}, {"arm64", "s390x"}}[g.IntN(3)] {
		child := g.pieces[g.IntN(len(g.pieces))]
		if g.IntN(3) > 0 || child.IsIndex() || slices.Contains(index.children, child) {
			child = g.image()
		}
		switch g.IntN(5) {
		case 0:
			list(g.image(), "unknown", map[string]string{"vnd.docker.reference.digest": string(child.Digest)})
		case 1:
			list(g.image(), architecture, map[string]string{"com.amazon.soci.image-manifest-digest": string(child.Digest)})
		}
		list(child, architecture, nil)
	}
	if nested := g.pieces[g.IntN(len(g.pieces))]; nested.IsIndex() {
		list(nested, "", nil)
	}
	doc := oci.NewIndex(entries)
	index.name = g.nextName("index")
	doc.Annotations = map[string]string{"name": index.name}
	m, err := oci.Encode(doc)
	rig.Must(g.images.T, err)
	index.Manifest = g.images.Manifest(m, "")
	return g.add(index)
}

// byTag has the prefix, the suffix and the kind of each tag that attaches.
var byTag = [][3]string{{"", ".sig", "signature"}, {"", ".sbom", "sbom"}, {"team-", ".sig", "signature"}, {"", ".src", ""}}

const byPrefixedTag = 2

func (g *generator) attach(subject *piece) { g.attachBy(subject, g.IntN(3*len(byTag))) }

// attachBy makes a referrer unless choice is an index into byTag.
func (g *generator) attachBy(subject *piece, choice int) {
	p := &piece{name: g.nextName("attachment"), subject: subject}
	artifact := rig.Artifact{Name: p.name}
	if choice < len(byTag) {
		p.tieTag, p.kind = byTag[choice][0]+spelled(subject.Digest)+byTag[choice][1], byTag[choice][2]
		if slices.ContainsFunc(subject.attached, func(other *piece) bool { return other.tieTag == p.tieTag }) {
			return
		}
		artifact.Tag, subject.told = p.tieTag, true
	} else {
		p.kind = []string{"sbom", "signature", ""}[g.IntN(3)]
		artifact.Subject, artifact.Type = subject.Manifest, map[string]string{"sbom": rig.SBOM, "signature": notation, "": "a/note"}[p.kind]
		subject.told = subject.told || g.listsByTag
	}
	p.Manifest = g.attachments.Put(artifact)
	if p.tieTag == "" && g.IntN(4) == 0 {
		g.attachments.Manifest(p.Manifest, spelled(subject.Digest)+"."+p.Digest.Encoded()[:32]+".ref")
		subject.told = true
	}
	subject.attached = append(subject.attached, g.add(p))
}

func (g *generator) tag(p *piece, tag string) {
	rig.Must(g.images.T, g.images.Store.PutManifest(context.Background(), p.Manifest, tag))
	p.userTags = append(p.userTags, tag)
}

func (g *generator) generate() {
	g.tag(g.image(), "first")
	for range 6 {
		[]func() *piece{g.image, g.index}[g.IntN(2)]()
	}
	content := slices.Clone(g.pieces)
	for range 14 {
		g.attach(g.pieces[g.IntN(len(g.pieces))])
	}
	for i, p := range content {
		// Users' tags that look like those of a convention.
		// The first digest is that of a blob, or of nothing.
		nothing, other := spelled(digest.FromString([]string{p.name, "absent " + p.name}[i%2])), content[(i+1)%len(content)]
		switch choice := g.IntN(12); {
		case choice < 3:
			g.tag(p, p.name)
		case choice == 3 && p.IsIndex():
			g.tag(p, spelled(other.Digest)+".att")
		case choice == 4:
			g.tag(p, nothing+[]string{"", "." + strings.Repeat("0", 32) + ".ref", ".000000000000.apart"}[g.IntN(3)])
		}
	}
	if p := g.pieces[len(g.pieces)-1]; p.subject != nil && p.tieTag == "" && g.images == g.attachments {
		g.tag(p, "attachment-latest")
	}
	g.attachments.Commit()
	g.images.Commit()
}

// request is what the flags of a sync ask for.
type request struct {
	architecture     string
	kinds            []string
	excludeReferrers bool
}

// mirrorContent is what a mirror must hold.
type mirrorContent struct {
	request
	// images and attachments hold the pieces by why they are wanted. bare holds the subjects that come only with a tagged referrer.
	images, attachments, bare map[*piece]bool
	tags                      map[string]*piece
	// roots maps each root of the source to what it becomes, which is a child if a platform is chosen.
	roots map[*piece]*piece
}

// isVisible reports whether anything in a registry tells of an untagged piece.
func (p *piece) isVisible() bool {
	return p.told || slices.ContainsFunc(p.attached, func(a *piece) bool { return a.tieTag == "" && a.isVisible() })
}

func newMirrorContent(r request) mirrorContent {
	return mirrorContent{r, map[*piece]bool{}, map[*piece]bool{}, map[*piece]bool{}, map[string]*piece{}, map[*piece]*piece{}}
}

func expect(pieces []*piece, r request, listsAll bool) mirrorContent {
	e := newMirrorContent(r)
	isRoot := func(p *piece) bool { return len(p.userTags) > 0 || p.subject == nil && (listsAll || p.isVisible()) }
	listed := map[*piece]bool{}
	for _, p := range slices.Backward(pieces) { // an index comes after its children
		for _, child := range p.children {
			listed[child] = listed[child] || listed[p] || isRoot(p)
		}
	}
	for _, p := range pieces {
		if !isRoot(p) || len(p.userTags) == 0 && listed[p] {
			continue
		}
		root := p
		if r.architecture != "" && p.IsIndex() {
			at := slices.Index(p.platforms, r.architecture)
			if at < 0 {
				continue
			}
			root = p.children[at]
		}
		for _, tag := range p.userTags {
			e.tags[tag] = root
		}
		e.roots[p] = root
		e.wantRoot(root)
	}
	return e
}

func (e mirrorContent) wantRoot(root *piece) {
	e.want(root, e.images, true)
	for above := root; above.subject != nil && above.tieTag == ""; above = above.subject {
		e.bare[above.subject] = true
	}
}

func (e mirrorContent) want(p *piece, set map[*piece]bool, selecting bool) {
	set[p] = true
	for _, child := range p.children {
		e.want(child, set, selecting)
	}
	for _, a := range p.attached {
		if !e.excludeReferrers && (!selecting || e.selects(a)) {
			e.want(a, e.attachments, false)
		}
	}
}

func (r request) selects(a *piece) bool { return len(r.kinds) == 0 || slices.Contains(r.kinds, a.kind) }

// forbids reports whether a flag has excluded an attachment that nothing else brings.
func (e mirrorContent) forbids(p *piece) bool {
	return p.subject != nil && !e.images[p] && !e.attachments[p] && !e.bare[p] && (e.excludeReferrers || p.subject.subject == nil && !e.selects(p))
}
