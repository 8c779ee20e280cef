//go:build linux

package main

import (
	"bytes"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/attachment"
	"github.com/affix-oci/affix/internal/inspect"
	"github.com/affix-oci/affix/internal/store/layout"
	"github.com/affix-oci/affix/test/rig"
)

// each makes a setUp for every program from its command line, in which words
// such as REF stand for what one trial supplies.
func each(lines map[string]string, setUpFor func(s *scope, program string) (trial, map[string][]string)) map[string]setUp {
	setUps := map[string]setUp{}
	for program, line := range lines {
		setUps[program] = func(s *scope) trial {
			t, values := setUpFor(s, program)
			for word := range strings.FieldsSeq(line) {
				if value, ok := values[word]; ok {
					t.command = append(t.command, value...)
				} else {
					t.command = append(t.command, word)
				}
			}
			return t
		}
	}
	return setUps
}

// makeFiles scales the number of files, or the size of a single one.
func makeFiles(s *scope, count, size, scale int) (dir string, names []string) {
	if count == 1 {
		size *= scale
	} else {
		count *= scale
	}
	dir = s.TempDir()
	noise := rand.NewChaCha8([32]byte{})
	for i := range count {
		names = append(names, fmt.Sprintf("f%05d", i))
		f, err := os.Create(filepath.Join(dir, names[i]))
		rig.Must(s, err)
		_, err = io.CopyN(f, noise, int64(size))
		rig.Must(s, err)
		rig.Must(s, f.Close())
	}
	return dir, names
}

func pushFiles(count, size int, backend rig.Backend, l link) func(*scope, int) map[string]setUp {
	return func(shared *scope, scale int) map[string]setUp {
		dir, names := makeFiles(shared, count, size, scale)
		want := hashTree(shared, dir)
		var flagged []string
		for _, name := range names {
			flagged = append(flagged, "-f", name, "-m", "application/octet-stream")
		}
		lines := map[string]string{
			affix: "affix push REF FILES", "oras": "oras push REF FILES",
			"regctl": "regctl artifact put REF --artifact-type a/b --file-title FLAGGED",
		}
		if count > 1 {
			lines[tuned] = "oras push --concurrency 32 REF FILES"
		}
		return each(lines, func(s *scope, _ string) (trial, map[string][]string) {
			p := l.start(s, backend)
			check := func([]byte) string { holdsLayers(s, p.direct.Repository("app"), want); return "" }
			return trial{dir: dir, sites: []*site{p}, check: check},
				map[string][]string{"REF": {p.host + "/app:v1"}, "FILES": names, "FLAGGED": flagged}
		})
	}
}

func pullFiles(count, size int, backend rig.Backend, l link) func(*scope, int) map[string]setUp {
	return func(shared *scope, scale int) map[string]setUp {
		dir, names := makeFiles(shared, count, size, scale)
		want, p := hashTree(shared, dir), l.start(shared, backend)
		command(shared, dir, append([]string{"oras", "push", p.direct.Host + "/app:v1"}, names...)...)
		lines := map[string]string{affix: "affix pull REF", "oras": "oras pull REF", "regctl": "regctl artifact get REF -o ."}
		if count > 1 {
			lines[tuned] = "oras pull --concurrency 32 REF"
		} else if !l.hosted { // crane refuses a token service on a loopback address
			lines["crane"] = "sh -c CRANE"
		}
		crane := fmt.Sprintf("exec crane blob %s/app@%s >%s", p.host, want[names[0]], names[0])
		return each(lines, func(s *scope, _ string) (trial, map[string][]string) {
			out := s.TempDir()
			check := func([]byte) string { sameTree(s, want, out); return "" }
			return trial{dir: out, sites: []*site{p}, check: check}, map[string][]string{"REF": {p.host + "/app:v1"}, "CRANE": {crane}}
		})
	}
}

// release is an index of platforms, with signed SBOMs on it and on each of them.
type release struct{ platforms, sboms int }

var smallRelease, largeRelease = release{4, 3}, release{8, 12}

// serve puts the release at app:v1 of a new registry, and counts its manifests.
func (r release) serve(s *scope, l link, scale int) (p *site, total int) {
	p, subjects := l.start(s, olareg), (r.platforms+1)*scale
	(&rig.Seeder{T: s, Store: p.direct.Repository("app")}).Release("v1", subjects-1, r.sboms)
	return p, subjects * (1 + 2*r.sboms)
}

func copyTree(r release, backend rig.Backend, l link, again bool) func(*scope, int) map[string]setUp {
	return func(shared *scope, scale int) map[string]setUp {
		from, total := r.serve(shared, l, scale)
		return each(map[string]string{
			affix: "affix copy -r FROM TO", "oras": "oras cp -r FROM TO", tuned: "oras cp -r --concurrency 32 FROM TO",
			"regctl": "regctl image copy --referrers --force-recursive FROM TO",
		}, func(s *scope, program string) (trial, map[string][]string) {
			to := l.start(s, backend)
			if again {
				command(s, "", affix, "copy", "-r", from.direct.Host+"/app:v1", to.direct.Host+"/copy:v1")
			}
			check := func([]byte) string {
				return lost(s, program, total-len(reachable(s, to.direct.Repository("copy"))), total)
			}
			return trial{sites: []*site{from, to}, check: check},
				map[string][]string{"FROM": {from.host + "/app:v1"}, "TO": {to.host + "/copy:v1"}}
		})
	}
}

func plainCopyAgain(shared *scope, _ int) map[string]setUp {
	from, _ := smallRelease.serve(shared, hosted, 1)
	lines := map[string]string{affix: "affix copy FROM TO", "oras": "oras cp FROM TO", "regctl": "regctl image copy FROM TO"}
	return each(lines, func(s *scope, program string) (trial, map[string][]string) {
		to, total := hosted.start(s, olareg), 1+smallRelease.platforms
		command(s, "", affix, "copy", from.direct.Host+"/app:v1", to.direct.Host+"/copy:v1")
		check := func([]byte) string {
			return lost(s, program, total-len(reachable(s, to.direct.Repository("copy"))), total)
		}
		return trial{sites: []*site{from, to}, check: check}, map[string][]string{"FROM": {from.host + "/app:v1"}, "TO": {to.host + "/copy:v1"}}
	})
}

// discoverRelease lists the referrers of the index alone, to a depth or with zero to any.
func discoverRelease(depth int) func(*scope, int) map[string]setUp {
	return func(shared *scope, _ int) map[string]setUp {
		p, _ := smallRelease.serve(shared, hosted, 1)
		tree, err := inspect.Discover(ctx, p.direct.Repository("app"), "v1", inspect.DiscoverOptions{Depth: depth})
		rig.Must(shared, err)
		check := names(shared, digestsIn(tree))
		var flags []string
		if depth > 0 {
			flags = []string{"--depth", strconv.Itoa(depth)}
		}
		lines := map[string]string{affix: "affix discover REF FLAGS", "oras": "oras discover REF FLAGS"}
		return each(lines, func(*scope, string) (trial, map[string][]string) {
			return trial{sites: []*site{p}, check: check}, map[string][]string{"REF": {p.host + "/app:v1"}, "FLAGS": flags}
		})
	}
}

// names returns a check that the output has each of these digests.
func names(s *scope, want map[digest.Digest]bool) func([]byte) string {
	return func(stdout []byte) string {
		for d := range want {
			if !bytes.Contains(stdout, []byte(d)) {
				s.Fatal("the output lacks ", d)
			}
		}
		return ""
	}
}

func discoverTree(shared *scope, scale int) map[string]setUp {
	p, _ := largeRelease.serve(shared, near, scale)
	check := names(shared, reachable(shared, p.direct.Repository("app")))
	lines := map[string]string{affix: "affix discover --children REF", "regctl": "regctl artifact tree REF"}
	return each(lines, func(*scope, string) (trial, map[string][]string) {
		return trial{sites: []*site{p}, check: check}, map[string][]string{"REF": {p.host + "/app:v1"}}
	})
}

func pushDirectory(shared *scope, _ int) map[string]setUp {
	root := strings.TrimSpace(string(command(shared, "", "go", "env", "GOROOT")))
	want := hashTree(shared, filepath.Join(root, "src"))
	return each(map[string]string{
		affix: "affix push REF src", "oras": "oras push REF src", "regctl": "regctl artifact put REF --artifact-type a/b --file-title -f src",
	}, func(s *scope, _ string) (trial, map[string][]string) {
		p := near.at(100).start(s, rig.Distribution3)
		check := func([]byte) string {
			m, err := p.direct.Repository("app").Manifest(ctx, "v1")
			rig.Must(s, err)
			out := s.TempDir()
			command(s, out, "sh", "-c", fmt.Sprintf("oras blob fetch -o - %s/app@%s | tar xz", p.direct.Host, m.Layers[0].Digest))
			// regctl leaves the name of the directory out of the archive.
			if _, err := os.Stat(filepath.Join(out, "src")); err == nil {
				out = filepath.Join(out, "src")
			}
			sameTree(s, want, out)
			return fmt.Sprintf("(%.1f MB)", float64(m.Layers[0].Size)/1e6)
		}
		return trial{dir: root, sites: []*site{p}, check: check}, map[string][]string{"REF": {p.host + "/app:v1"}}
	})
}

// bigLayout has 5,000 tagged artifacts, each with an SBOM.
func bigLayout(s *scope, scale int) string {
	dir := s.TempDir()
	seeder := &rig.Seeder{T: s, Store: rig.Layout(s, dir, layout.ByEntry)}
	for i := range 5000 * scale {
		subject := seeder.Put(rig.Artifact{Name: fmt.Sprint("app ", i), Tag: fmt.Sprint("t", i), Created: time.Unix(1e9, 0)})
		seeder.Put(rig.Artifact{Name: fmt.Sprint("sbom ", i), Type: rig.SBOM, Subject: subject, Created: time.Unix(1e9, 0)})
	}
	seeder.Commit()
	return dir
}

func layoutDiscover(shared *scope, scale int) map[string]setUp {
	dir := bigLayout(shared, scale)
	command(shared, "", affix, "tag", "--oci-layout", dir+":t7", "v1")
	check := names(shared, reachable(shared, rig.Layout(shared, dir, layout.ByEntry)))
	lines := map[string]string{affix: "affix discover --oci-layout REF", "oras": "oras discover --oci-layout REF"}
	return each(lines, func(*scope, string) (trial, map[string][]string) {
		return trial{check: check}, map[string][]string{"REF": {dir + ":v1"}}
	})
}

func layoutResolve(shared *scope, scale int) map[string]setUp {
	dir := bigLayout(shared, scale)
	want, err := rig.Layout(shared, dir, layout.ByEntry).Resolve(ctx, "t4321")
	rig.Must(shared, err)
	check := func(stdout []byte) string {
		if strings.TrimSpace(string(stdout)) != string(want.Digest) {
			shared.Fatal("resolved to ", string(stdout))
		}
		return ""
	}
	lines := map[string]string{affix: "affix resolve --oci-layout REF", "oras": "oras resolve --oci-layout REF", "regctl": "regctl image digest URL"}
	return each(lines, func(*scope, string) (trial, map[string][]string) {
		return trial{check: check}, map[string][]string{"REF": {dir + ":t4321"}, "URL": {"ocidir://" + dir + ":t4321"}}
	})
}

// layoutCopy copies the release from a small layout. regctl is left out: it reads
// only referrers tags, and removes the untagged content of its target.
func layoutCopy(shared *scope, scale int) map[string]setUp {
	big, small := bigLayout(shared, scale), shared.TempDir()
	(&rig.Seeder{T: shared, Store: rig.Layout(shared, small, layout.ByEntry)}).Release("v1", 8, 12)
	const flags = " -r --from-oci-layout FROM --to-oci-layout TO"
	return each(map[string]string{affix: "affix copy" + flags, "oras": "oras cp" + flags}, func(s *scope, program string) (trial, map[string][]string) {
		dir := s.TempDir()
		command(s, "", "cp", "-al", filepath.Join(big, "blobs"), dir)
		command(s, big, "cp", "index.json", "oci-layout", dir)
		check := func([]byte) string {
			return lost(s, program, 225-len(reachable(s, rig.Layout(s, dir, layout.ByEntry))), 225)
		}
		return trial{check: check}, map[string][]string{"FROM": {small + ":v1"}, "TO": {dir + ":v1"}}
	})
}

// attachOne adds a second referrer, so that there is a list to extend.
func attachOne(backend rig.Backend, l link) func(*scope, int) map[string]setUp {
	return attachWith("", false, backend, l)
}

// attachWith is attachOne with flags for affix, and perhaps with an own tag on the first referrer.
func attachWith(flags string, firstIsTagged bool, backend rig.Backend, l link) func(*scope, int) map[string]setUp {
	return func(shared *scope, _ int) map[string]setUp {
		dir, files := makeFiles(shared, 1, 4<<10, 1)
		return each(map[string]string{
			affix: "affix attach REF --artifact-type a/b FILE" + flags, "oras": "oras attach REF --artifact-type a/b FILE",
			"regctl": "regctl artifact put --subject REF --artifact-type a/b --file-title -f FILE",
		}, func(s *scope, _ string) (trial, map[string][]string) {
			p := l.start(s, backend)
			seeder := &rig.Seeder{T: s, Store: p.direct.Repository("app")}
			first := seeder.Put(rig.Artifact{Name: "sbom", Type: rig.SBOM, Subject: seeder.Put(rig.Artifact{Name: "app", Tag: "v1"})})
			if firstIsTagged {
				seeder.Manifest(first, attachment.OwnTag(first.Subject.Digest, first.Digest))
			}
			seeder.Commit()
			check := func([]byte) string {
				tree, err := inspect.Discover(ctx, p.direct.Repository("app"), "v1", inspect.DiscoverOptions{})
				rig.Must(s, err)
				if len(tree.Referrers) != 2 || !slices.ContainsFunc(tree.Referrers, func(t *inspect.Tree) bool { return t.ArtifactType == "a/b" }) {
					s.Fatal("the referrer is not listed")
				}
				return ""
			}
			return trial{dir: dir, sites: []*site{p}, check: check}, map[string][]string{"REF": {p.host + "/app:v1"}, "FILE": files}
		})
	}
}
