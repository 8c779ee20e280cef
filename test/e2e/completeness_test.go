//go:build unix

package e2e

import (
	"encoding/json"
	"flag"
	"fmt"
	"io"
	"maps"
	"math/rand/v2"
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/store/layout"
	"github.com/affix-oci/affix/internal/store/split"
	"github.com/affix-oci/affix/test/rig"
)

var (
	mirrorSeeds  = flag.Int("mirror-seeds", 24, "random stores that TestAMirrorIsComplete mirrors")
	mirrorBinary = flag.String("mirror-binary", "affix", "the program that TestAMirrorIsComplete tries, such as an earlier release")
)

// TestAMirrorIsComplete syncs random stores with random flags, and looks at the result over plain HTTP.
func TestAMirrorIsComplete(t *testing.T) {
	t.Parallel()
	for seed := range *mirrorSeeds {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			t.Parallel()
			m := newRandomMirror(t, uint64(seed))
			stderr := m.sync(0, "whole")
			m.compare("whole", stderr)
			m.sync(0, "whole", "--check")
			m.target.SetHabits()
			m.sync(0, "whole")
			equal(t, "writes of a repeat", m.target.Count("^(PUT|POST)"), 0)

			for shard := range 3 {
				m.sync(0, "shares", fmt.Sprintf("--shard=%d/3", shard))
			}
			sameSet(t, "the shares together, against one run", m.contents("shares"), m.contents("whole")...)

			t.Log("lost: ", m.loseOne("whole"))
			m.sync(6, "whole", "--check")
			m.compare("whole", m.sync(0, "whole"))
			m.sync(0, "whole", "--check")
		})
	}
}

type randomMirror struct {
	*shell
	random           *rand.Rand
	target           *rig.Proxy
	source           []string
	hasReferrersRepo bool
	pieces           []*piece
	mirrorContent
}

// randomSource is a generated layout, or the repository app of a registry.
type randomSource struct {
	*generator
	layout   string
	registry *rig.Proxy
	// isApart says that the attachments are in the repository attached.
	isApart bool
}

// newRandomSource makes a layout in dir, a registry without the referrers API, or one with it, by turns.
func newRandomSource(t *testing.T, random *rand.Rand, turn uint64, dir string, mayBeApart bool) randomSource {
	g := &generator{Rand: random}
	s := randomSource{generator: g}
	if turn%4 == 0 {
		g.images = &rig.Seeder{T: t, Store: rig.Layout(t, dir, []layout.Convention{layout.ByEntry, layout.ByTag, layout.ByAnnotation}[random.IntN(3)])}
		g.attachments, s.layout = g.images, dir
	} else {
		g.listsByTag = turn%4 == 1
		p := rig.Start(t, map[bool]rig.Backend{true: rig.Olareg(rig.NoAPI), false: rig.InTurn(rig.Olareg())}[g.listsByTag])
		g.images = &rig.Seeder{T: t, Store: p.Repository("app")}
		g.attachments, s.registry = g.images, p
		if s.isApart = random.IntN(3) == 0 && mayBeApart; s.isApart {
			both := split.New(g.images.Store, p.Repository("attached"), p.Host+"/app", p.Host+"/attached")
			g.images, g.attachments, g.listsByTag = &rig.Seeder{T: t, Store: both}, &rig.Seeder{T: t, Store: both.Attachments()}, true
		}
	}
	g.generate()
	return s
}

// args names the source for sync or copy. The suffix is a tag with its colon, or nothing.
func (s randomSource) args(suffix string) []string {
	switch {
	case s.registry == nil:
		return []string{"--from-oci-layout", s.layout + suffix}
	case s.isApart:
		return []string{s.registry.Host + "/app" + suffix, "--from-referrers-repo=" + s.registry.Host + "/attached"}
	}
	return []string{s.registry.Host + "/app" + suffix}
}

func randomRequest(random *rand.Rand) (r request) {
	if random.IntN(3) == 0 {
		r.architecture = "amd64"
	}
	r.excludeReferrers = random.IntN(4) == 0
	for _, kind := range []string{"sbom", "signature"} {
		if !r.excludeReferrers && random.IntN(4) == 0 {
			r.kinds = append(r.kinds, kind)
		}
	}
	return r
}

func (r request) flags() (flags []string) {
	if r.architecture != "" {
		flags = append(flags, "--platform=linux/"+r.architecture)
	}
	if r.excludeReferrers {
		flags = append(flags, "--exclude-referrers")
	}
	for _, kind := range r.kinds {
		flags = append(flags, "--artifact-type="+kind)
	}
	return flags
}

func randomBackend(random *rand.Rand) rig.Backend {
	return []rig.Backend{rig.InTurn(rig.Olareg()), rig.Olareg(rig.NoAPI)}[random.IntN(2)]
}

func newRandomMirror(t *testing.T, seed uint64) *randomMirror {
	random := rand.New(rand.NewPCG(seed, 1))
	m := &randomMirror{shell: newShell(t), random: random}
	source, r := newRandomSource(t, random, seed, m.path("source"), true), randomRequest(random)
	m.source = append(source.args(""), r.flags()...)
	if random.IntN(3) == 0 {
		m.source = append(m.source, "--tag-referrers")
	}
	m.hasReferrersRepo = random.IntN(3) == 0
	m.target = rig.Start(t, randomBackend(random))
	m.pieces, m.mirrorContent = source.pieces, expect(source.pieces, r, source.registry == nil)
	t.Log(m.source, ", with a referrers repository in the target: ", m.hasReferrersRepo)
	return m
}

// attachedIn returns the repository that has the attachments of repo.
func (m *randomMirror) attachedIn(repo string) string {
	if m.hasReferrersRepo {
		return repo + "-attached"
	}
	return repo
}

func (m *randomMirror) sync(code int, repo string, flags ...string) (stderr string) {
	m.t.Helper()
	if m.hasReferrersRepo {
		flags = append(flags, "--to-referrers-repo="+m.target.Host+"/"+m.attachedIn(repo))
	}
	got := m.exec(*mirrorBinary, slices.Concat([]string{"sync"}, m.source, []string{m.target.Host + "/" + repo}, flags)...)
	got.exits(code, "")
	return got.stderr
}

// ask returns the digest and the body of an answer, or nothing if it is no success.
func (m *randomMirror) ask(method, repo, path string) (digest string, body []byte) {
	request, err := http.NewRequestWithContext(m.t.Context(), method, "http://"+m.target.Host+"/v2/"+repo+"/"+path, nil)
	rig.Must(m.t, err)
	request.Header.Set("Accept", strings.Join(oci.ManifestTypes, ", "))
	answer, err := http.DefaultClient.Do(request)
	rig.Must(m.t, err)
	defer answer.Body.Close()
	if answer.StatusCode/100 != 2 {
		return "", nil
	}
	body, err = io.ReadAll(answer.Body)
	rig.Must(m.t, err)
	return answer.Header.Get("Docker-Content-Digest"), body
}

func (m *randomMirror) resolves(repo, reference string, p *piece) bool {
	d, _ := m.ask(http.MethodHead, repo, "manifests/"+reference)
	return d == string(p.Digest)
}

func (m *randomMirror) has(repo string, p *piece) bool { return m.resolves(repo, string(p.Digest), p) }

// ties reports whether any client would find the attachment from its subject.
func (m *randomMirror) ties(repo string, p *piece) bool {
	if p.tieTag != "" {
		return m.resolves(repo, p.tieTag, p)
	}
	_, list := m.ask(http.MethodGet, repo, "referrers/"+string(p.subject.Digest))
	if list == nil {
		_, list = m.ask(http.MethodGet, repo, "manifests/"+spelled(p.subject.Digest))
	}
	return strings.Contains(string(list), string(p.Digest))
}

// compare requires that each piece has arrived, or was excluded by a flag, or is named on stderr.
func (m *randomMirror) compare(repo, stderr string) {
	m.t.Helper()
	for _, p := range m.pieces {
		switch {
		case strings.Contains(stderr, "leaving out "+string(p.Digest)):
		case m.images[p] && !m.has(repo, p):
			m.t.Fatalf("%s (%s) has not arrived\n%s", p.name, p.Digest, stderr)
		case m.attachments[p] && (!m.has(m.attachedIn(repo), p) || !m.ties(m.attachedIn(repo), p)):
			m.t.Fatalf("%s (%s) is not attached to %s\n%s", p.name, p.Digest, p.subject.name, stderr)
		case m.forbids(p) && (m.has(repo, p) || m.has(m.attachedIn(repo), p)):
			m.t.Fatalf("%s (%s) was excluded, and has arrived", p.name, p.Digest)
		}
	}
	for tag, p := range m.tags {
		if !m.resolves(repo, tag, p) {
			m.t.Fatalf("the tag %s does not point to %s\n%s", tag, p.name, stderr)
		}
	}
}

// contents lists what a mirror holds, apart from the marks, whose tags depend on its name.
func (m *randomMirror) contents(repo string) (found []string) {
	for side, repo := range []string{repo, m.attachedIn(repo)} {
		for _, p := range m.pieces {
			if m.has(repo, p) {
				found = append(found, fmt.Sprint(side, " ", p.name))
			}
		}
		var list struct{ Tags []string }
		if _, body := m.ask(http.MethodGet, repo, "tags/list"); body != nil {
			rig.Must(m.t, json.Unmarshal(body, &list))
		}
		for _, tag := range list.Tags {
			if m.tags[tag] != nil || !strings.HasSuffix(tag, ".apart") {
				found = append(found, fmt.Sprint(side, " ", tag))
			}
		}
	}
	return found
}

// loseOne deletes a wanted manifest behind affix's back, and returns its name.
func (m *randomMirror) loseOne(repo string) string {
	set := m.images
	if len(m.attachments) > 0 && m.random.IntN(2) == 0 {
		set, repo = m.attachments, m.attachedIn(repo)
	}
	wanted := slices.SortedFunc(maps.Keys(set), func(a, b *piece) int { return strings.Compare(a.name, b.name) })
	p := wanted[m.random.IntN(len(wanted))]
	m.ask(http.MethodDelete, repo, "manifests/"+string(p.Digest))
	if m.has(repo, p) {
		m.t.Fatalf("%s could not be deleted", p.name)
	}
	return p.name
}
