//go:build unix

package e2e

import (
	"archive/tar"
	"bytes"
	"compress/gzip"
	"errors"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/store"
	"github.com/affix-oci/affix/internal/store/layout"
	"github.com/affix-oci/affix/test/rig"
)

// This file has the commands that are swept. To add one, add a row at the end, and a function that fills in a scenario.

type sweepJob struct {
	name string
	// layout is the target's path, or "" for a registry.
	layout string
	fill   func(*scenario, *testing.T)
}

var sweepJobs = []sweepJob{
	{"sync-to-layout", "target", (*scenario).syncSome},
	{"sync-to-registry", "", (*scenario).syncSome},
	{"sync-all-to-registry", "", func(sc *scenario, t *testing.T) { sc.sync(t, request{}) }},
	{"copy-to-registry", "", (*scenario).copy},
	{"copy-to-layout", "target", (*scenario).copy},
	{"backup-to-directory", "target", (*scenario).backup},
	{"backup-to-archive", "target.tar", (*scenario).backup},
	{"backup-to-bundle", "target.tar.gz", (*scenario).backupBundle},
	{"restore-directory", "", func(sc *scenario, t *testing.T) { sc.restore(t, "source") }},
	{"restore-archive", "", func(sc *scenario, t *testing.T) { sc.restore(t, "source.tar") }},
	{"backup-to-bundle-directory", "target", (*scenario).backupBundle},
	{"restore-bundle", "", (*scenario).restoreBundle},
	{"restore-archive-to-layout", "target", func(sc *scenario, t *testing.T) { sc.restore(t, "source.tar.gz") }},
	{"push-to-layout", "target", (*scenario).push},
	{"push-to-registry", "", (*scenario).push},
	{"attach-in-registry", "", (*scenario).attach},
	{"attach-in-layout", "target", (*scenario).attach},
}

// targetHost stands for the target's registry in a command line.
const targetHost = "{target}"

// scenario is a command line with its source, and what it should do to a target.
type scenario struct {
	seed   uint64
	random *rand.Rand
	args   []string

	// source is the registry that args name. openSource gives a trial its own front for that content.
	source     *rig.Proxy
	openSource func(*testing.T) *rig.Proxy
	// inputs is the directory of the files that it reads.
	inputs string

	// The target is these repositories of a registry, or a layout.
	backend rig.Backend
	repos   []string
	layout  string
	// prepare fills a fresh target.
	prepare func(*trial)

	// A root without a digest stands for all that a clean run adds.
	roots []sweepRoot

	hasJSON, reportsEachTag, allOrNothing, onlyReads bool
	checks                                           []sweepCheck
	// deletes is set for a command that deletes. It is also swept with a second writer.
	deletes *deleteScenario

	pieces map[digest.Digest]*piece
	// names has a name for the hex of each digest that is the same in every run.
	names   map[string]string
	watcher *rig.FileWatcher

	// What a fresh target holds, and what a clean run leaves.
	before, clean facts
	cleanFiles    []string
	cleanOutput   string
}

func (sc *scenario) newSource(t *testing.T, turn uint64, mayBeApart bool) randomSource {
	s := sc.generate(t, turn, mayBeApart)
	sc.source, sc.openSource = s.registry, func(t *testing.T) *rig.Proxy {
		if s.isApart { // its marks name the registry, port and all
			return sc.generate(t, turn, mayBeApart).registry
		}
		return rig.Start(t, s.registry.Behind)
	}
	return s
}

// generate makes the store of the seed, and adds the tag release. That has a layer which is large enough to be
// streamed and resumed, the image with the most attachments, and a signature that only a list of tags reveals.
func (sc *scenario) generate(t *testing.T, turn uint64, mayBeApart bool) randomSource {
	s := newRandomSource(t, rand.New(rand.NewPCG(sc.seed, 1)), turn, filepath.Join(sc.inputs, "source"), mayBeApart)
	images := slices.DeleteFunc(slices.Clone(s.pieces), func(p *piece) bool { return p.IsIndex() || p.subject != nil })
	busiest := slices.MaxFunc(images, func(a, b *piece) int { return len(a.attached) - len(b.attached) })
	large := s.add(&piece{Manifest: s.images.Put(rig.Artifact{Name: string(rig.Noise(1, mib+1))}), name: "large"})
	release := s.add(&piece{
		Manifest: s.images.Index("", large.Manifest, busiest.Manifest), name: "release",
		children: []*piece{large, busiest}, platforms: []string{"amd64", "arm64"},
	})
	s.tag(release, release.name)
	s.attachBy(large, byPrefixedTag)
	s.attachBy(large, len(byTag))
	s.attach(release)
	s.attachments.Commit()
	s.images.Commit()
	return s
}

// target returns the arguments that name the target, with its flags for referrers, and its repository.
func (sc *scenario) target(prefix, suffix string) (args []string, repo string) {
	if sc.layout != "" {
		convention := []string{"entry", "tag", "annotation"}[sc.random.IntN(3)]
		return []string{"--" + prefix + "oci-layout", sc.layout + suffix, "--layout-referrers=" + convention}, ""
	}
	sc.backend, sc.repos, args = randomBackend(sc.random), []string{"app"}, []string{targetHost + "/app" + suffix}
	if sc.random.IntN(3) == 0 {
		args = append(args, "--tag-referrers")
	}
	return args, "app"
}

// mirrorTarget is a target that may have a referrers repository.
func (sc *scenario) mirrorTarget(suffix string) (args []string, repo, attachedIn string) {
	args, repo = sc.target("to-", suffix)
	if sc.layout != "" || sc.random.IntN(3) > 0 {
		return args, repo, repo
	}
	sc.repos = append(sc.repos, "attached")
	return append(args, "--to-referrers-repo="+targetHost+"/attached"), repo, "attached"
}

// olderContent has the generator's first image with a referrer that no source has, and another image under most other tags.
func olderContent(tr *trial) {
	var target store.Store
	dir := tr.path(tr.layout)
	if strings.Contains(tr.layout, ".tar") {
		dir = tr.t.TempDir()
		defer packLayout(tr.t, dir, tr.path(tr.layout))
	}
	if tr.to != nil {
		target = tr.to.Repository("app")
	} else {
		target = rig.Layout(tr.t, dir, layout.ByEntry)
	}
	defer target.Close()
	s := &rig.Seeder{T: tr.t, Store: target}
	s.Put(rig.Artifact{Name: "older note", Subject: s.Put(rig.Artifact{Name: "image0", Tag: "first"})})
	older := s.Put(rig.Artifact{Name: "older", Tag: "older"})
	for i, root := range tr.roots {
		if i%3 != 2 && root.tag != "" && root.tag != "first" && !hexDigest.MatchString(root.tag) {
			s.Manifest(older, root.tag)
		}
	}
	s.Commit()
}

func packLayout(t *testing.T, dir, name string) {
	var packed bytes.Buffer
	compressed, to := gzip.NewWriter(&packed), io.Writer(&packed)
	if strings.HasSuffix(name, ".gz") {
		to = compressed
	}
	archive := tar.NewWriter(to)
	rig.Must(t, errors.Join(archive.AddFS(os.DirFS(dir)), archive.Close()))
	if to == compressed {
		rig.Must(t, compressed.Close())
	}
	rig.Must(t, os.WriteFile(name, packed.Bytes(), 0o644))
}

func (sc *scenario) syncSome(t *testing.T) { sc.sync(t, randomRequest(sc.random)) }

func (sc *scenario) sync(t *testing.T, r request) {
	s := sc.newSource(t, sc.seed, true)
	to, repo, attachedIn := sc.mirrorTarget("")
	sc.args, sc.reportsEachTag = slices.Concat([]string{"sync"}, s.args(""), to, r.flags()), true
	sc.wants(s.pieces, expect(s.pieces, r, s.registry == nil), repo, attachedIn)
}

func (sc *scenario) copy(t *testing.T) {
	s, r := sc.newSource(t, sc.seed, true), randomRequest(sc.random)
	r.excludeReferrers = false
	to, repo, attachedIn := sc.mirrorTarget(":release")
	sc.args = slices.Concat([]string{"copy", "-r"}, s.args(":release"), to, r.flags())
	sc.wants(s.pieces, expect(s.pieces, r, false), repo, attachedIn)
	sc.roots = slices.DeleteFunc(sc.roots, func(r sweepRoot) bool { return r.tag != "release" })
	sc.roots[0].touches = nil
}

func (sc *scenario) backup(t *testing.T) {
	s, r := sc.newSource(t, sc.seed, false), request{architecture: randomRequest(sc.random).architecture}
	from := s.args("")
	from[0] = strings.Replace(from[0], "--from-oci-layout", "--oci-layout", 1)
	sc.args = slices.Concat([]string{"backup", "--include-referrers", "-o", sc.layout}, from, r.flags())
	sc.hasJSON, sc.reportsEachTag, sc.allOrNothing = false, true, strings.Contains(sc.layout, ".tar")
	sc.wants(s.pieces, expect(s.pieces, r, s.registry == nil), "", "")
}

// twoRepositories returns the arguments of a backup of app and of a small repository that shares an image with it.
func (sc *scenario) twoRepositories(t *testing.T) []string {
	s := sc.newSource(t, sc.seed|1, false)
	seeder := &rig.Seeder{T: t, Store: s.registry.Repository("other")}
	other := &generator{Rand: sc.random, images: seeder, attachments: seeder, listsByTag: s.listsByTag}
	other.tag(other.image(), "first")
	other.tag(other.add(&piece{Manifest: seeder.Put(rig.Artifact{Name: "other"}), name: "other"}), "own")
	other.attach(other.pieces[1])
	seeder.Commit()
	sc.wants(other.pieces, expect(other.pieces, request{}, false), "other", "other")
	sc.wants(s.pieces, expect(s.pieces, request{}, false), "app", "app")
	return []string{"backup", "--include-referrers", s.registry.Host + "/app", s.registry.Host + "/other", "-o"}
}

func (sc *scenario) backupBundle(t *testing.T) {
	sc.args, sc.hasJSON, sc.allOrNothing = append(sc.twoRepositories(t), sc.layout), false, true
}

func (sc *scenario) restore(t *testing.T, input string) {
	s, r := sc.newSource(t, 0, false), randomRequest(sc.random)
	r.kinds, input = nil, filepath.Join(sc.inputs, input)
	if input != s.layout {
		packLayout(t, s.layout, input)
	}
	to, repo := sc.target("", "")
	sc.args, sc.reportsEachTag = slices.Concat([]string{"restore", "--input", input}, to, r.flags()), true
	sc.wants(s.pieces, expect(s.pieces, r, true), repo, repo)
}

func (sc *scenario) restoreBundle(t *testing.T) {
	input := filepath.Join(sc.inputs, "source.tar")
	newShell(t).exec(*sweepBinary, append(sc.twoRepositories(t), input)...).ok()
	sc.source, sc.backend, sc.repos = nil, randomBackend(sc.random), []string{"app", "other"}
	sc.args, sc.reportsEachTag = []string{"restore", "--input", input, targetHost}, true
}

// withFiles runs a command on a small file, a directory, and a file that may be so large that affix asks before it sends.
func (sc *scenario) withFiles(command, suffix string, flags ...string) (repo string) {
	to, repo := sc.target("", suffix)
	if command == "push" { // which has no flags for referrers
		to = slices.DeleteFunc(to, func(arg string) bool { return strings.Contains(arg, "-referrers") })
	}
	sc.args = slices.Concat([]string{command}, to, []string{"small", "folder", "large", "--reproducible"}, flags)
	prepare := sc.prepare
	sc.prepare = func(tr *trial) {
		tr.files("small", "folder/file")
		tr.write("large", bytes.Repeat([]byte("large"), []int{mib / 4, mib}[sc.seed%2]))
		if prepare != nil {
			prepare(tr)
		}
	}
	return repo
}

func (sc *scenario) push(*testing.T) {
	repo := sc.withFiles("push", ":v1,v2")
	sc.roots = []sweepRoot{{repo: repo, tag: "v1"}, {repo: repo, tag: "v2"}}
}

func (sc *scenario) attach(*testing.T) {
	sc.prepare = olderContent
	sc.roots = []sweepRoot{{repo: sc.withFiles("attach", ":first", "--artifact-type", rig.SBOM)}}
}
