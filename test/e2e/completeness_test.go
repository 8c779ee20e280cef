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

func newRandomMirror(t *testing.T, seed uint64) *randomMirror {
	random := rand.New(rand.NewPCG(seed, 1))
	m, g := &randomMirror{shell: newShell(t), random: random}, &generator{Rand: random}
	draw := func(oneIn int, flag string) bool {
		drawn := random.IntN(oneIn) == 0
		if drawn {
			m.source = append(m.source, flag)
		}
		return drawn
	}
	isLayout := seed%4 == 0
	if isLayout {
		g.images = &rig.Seeder{T: t, Store: rig.Layout(t, m.path("source"), []layout.Convention{layout.ByEntry, layout.ByTag, layout.ByAnnotation}[random.IntN(3)])}
		g.attachments, m.source = g.images, []string{"--from-oci-layout", "source"}
	} else {
		g.listsByTag = seed%4 == 1
		p := rig.Start(t, map[bool]rig.Backend{true: rig.Olareg(rig.NoAPI), false: rig.InTurn(rig.Olareg())}[g.listsByTag])
		g.images = &rig.Seeder{T: t, Store: p.Repository("app")}
		g.attachments, m.source = g.images, []string{p.Host + "/app"}
		if draw(3, "--from-referrers-repo="+p.Host+"/attached") {
			both := split.New(g.images.Store, p.Repository("attached"), p.Host+"/app", p.Host+"/attached")
			g.images, g.attachments, g.listsByTag = &rig.Seeder{T: t, Store: both}, &rig.Seeder{T: t, Store: both.Attachments()}, true
		}
	}
	g.generate()

	var r request
	if draw(3, "--platform=linux/amd64") {
		r.architecture = "amd64"
	}
	r.excludeReferrers = draw(4, "--exclude-referrers")
	for _, kind := range []string{"sbom", "signature"} {
		if !r.excludeReferrers && draw(4, "--artifact-type="+kind) {
			r.kinds = append(r.kinds, kind)
		}
	}
	draw(3, "--tag-referrers")
	m.hasReferrersRepo = random.IntN(3) == 0
	m.target = rig.Start(t, []rig.Backend{rig.InTurn(rig.Olareg()), rig.Olareg(rig.NoAPI)}[random.IntN(2)])
	m.pieces, m.mirrorContent = g.pieces, expect(g.pieces, r, isLayout)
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
