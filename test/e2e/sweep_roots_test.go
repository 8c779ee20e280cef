//go:build unix

package e2e

import (
	"cmp"
	"maps"
	"slices"
	"strings"

	"github.com/opencontainers/go-digest"
)

// This file says, from the model alone, what each root brings and which steps it needs.

// sweepRoot is a tag, or an image without one.
type sweepRoot struct {
	repo, tag, digest string
	// brings is what the target must hold before the tag may be set.
	brings facts
	// touches has the hex of every manifest and blob that a copy of it has a reason to ask about.
	// The only root of a command has none, and needs every step.
	touches map[string]bool
	// needsAllTags is set for an untagged image if the command does not take all that it finds as it is.
	// A tag or an index that cannot be read may then show it to be a platform or an attachment that must stay behind.
	needsAllTags bool
}

func (r sweepRoot) String() string { return r.repo + ":" + cmp.Or(r.tag, r.digest) }

// lacks returns what keeps the root from being there and whole.
func (r sweepRoot) lacks(target facts) facts {
	missing := r.brings.without(target)
	if tag := (fact{r.repo, tagFact, r.tag, r.digest}); r.tag != "" && !target[tag] {
		missing[tag] = true
	}
	return missing
}

// learn lets the sweep ask for these pieces, and name them.
func (sc *scenario) learn(pieces ...*piece) {
	for _, p := range pieces {
		sc.pieces[p.Digest], sc.names[p.Digest.Encoded()] = p, p.name
		for _, blob := range blobsOf(p) {
			sc.names[blob.Encoded()] = p.name + "-layer"
		}
		for _, tag := range p.userTags {
			if hex := hexDigest.FindString(tag); hex != "" {
				sc.names[hex] = cmp.Or(sc.names[hex], "nothing")
			}
		}
	}
	sc.names[digest.FromString("{}").Encoded()] = "config"
}

func blobsOf(p *piece) (blobs []digest.Digest) {
	doc, _ := parseDocument(p.Raw)
	for _, blob := range doc.blobs() {
		blobs = append(blobs, blob.Digest)
	}
	return blobs
}

// wants adds the roots that a copy of pieces into repo has. Their attachments go to attachedIn.
func (sc *scenario) wants(pieces []*piece, e mirrorContent, repo, attachedIn string) {
	sc.learn(pieces...)
	for _, original := range pieces {
		p := e.roots[original]
		if p == nil {
			continue
		}
		root := sweepRoot{repo: repo, digest: string(p.Digest), brings: broughtBy(p, e.request, repo, attachedIn), touches: touchedBy(original, p)}
		if len(original.userTags) == 0 {
			root.needsAllTags = len(e.flags()) > 0 || attachedIn != repo
			sc.roots = append(sc.roots, root)
		}
		for _, root.tag = range original.userTags {
			sc.roots = append(sc.roots, root)
		}
	}
}

func broughtBy(root *piece, r request, repo, attachedIn string) facts {
	brings, e := facts{}, newMirrorContent(r)
	e.wantRoot(root)
	add := func(repo string, p *piece) {
		brings[fact{repo, manifestFact, string(p.Digest), ""}] = true
		for _, blob := range blobsOf(p) {
			brings[fact{repo, blobFact, string(blob), ""}] = true
		}
	}
	for p := range e.images {
		add(repo, p)
	}
	for p := range e.attachments {
		add(attachedIn, p)
		if p.tieTag != "" {
			brings[fact{attachedIn, tagFact, p.tieTag, string(p.Digest)}] = true
		} else {
			brings[fact{attachedIn, listedFact, string(p.Digest), string(p.subject.Digest)}] = true
		}
	}
	return brings
}

// touchedBy ignores the filters, since an attachment may have to be read to be left out.
func touchedBy(original, root *piece) map[string]bool {
	e := newMirrorContent(request{})
	e.wantRoot(root)
	for subject := range e.bare {
		e.want(subject, e.images, false)
	}
	touches := map[string]bool{original.Digest.Encoded(): true}
	for _, p := range slices.AppendSeq(slices.Collect(maps.Keys(e.images)), maps.Keys(e.attachments)) {
		for _, d := range append(blobsOf(p), p.Digest) {
			touches[d.Encoded()] = true
		}
	}
	return touches
}

// needs reports whether a root may fail with a step. A step that names no root's tag and no content is needed by all.
func (sc *scenario) needs(root sweepRoot, s sweepFault) bool {
	if root.touches == nil {
		return true
	}
	hex := hexDigest.FindString(s.path)
	if s.side == "file" {
		// Until a manifest in a layout has been read, it may be anybody's referrer.
		return hex == "" || root.touches[hex] || sc.pieces[digest.Digest("sha256:"+hex)] != nil && s.verb != "rename"
	}
	isIn := func(r sweepRoot) bool { return strings.HasPrefix(s.path, r.repo+"/") }
	if !isIn(root) && slices.ContainsFunc(sc.roots, isIn) && !strings.Contains(s.path, "/blobs/") { // only blobs are shared
		return false
	}
	if s.verb == "POST" && strings.HasPrefix(s.name, "403") && (isIn(root) || !slices.ContainsFunc(sc.roots, isIn)) {
		return true // affix gives up on a repository that takes no upload
	}
	_, tag, _ := strings.Cut(s.path, "/manifests/")
	if root.needsAllTags && s.side == "source" && tag != "" {
		if p := sc.pieces[digest.Digest(tag)]; !strings.HasPrefix(tag, "sha256:") || p != nil && p.IsIndex() {
			return true
		}
	}
	isTag := func(r sweepRoot) bool { return r.tag != "" && markSuffix.ReplaceAllString(r.tag, ".apart") == tag }
	if isTag(root) || root.touches[hex] {
		return true
	}
	isUsersTag := slices.ContainsFunc(sc.roots, isTag)
	for _, p := range sc.pieces { // a tag that --platform skips is no root
		isUsersTag = isUsersTag || slices.Contains(p.userTags, tag)
	}
	return !isUsersTag && (hex == "" || strings.Contains(s.path, "/tags/list"))
}
