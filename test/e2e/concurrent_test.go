//go:build unix

package e2e

import (
	"flag"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/affix-oci/affix/test/rig"
)

const writers = 32

var rounds = flag.Int("rounds", 1, "rounds of concurrent attaches on each registry")

var jitter = rig.Delay(20*time.Millisecond, 40*time.Millisecond)

// together runs the command lines at once, each in a directory and home of its
// own that holds a file of its own, and returns what they print.
func together(t *testing.T, lines [][]string) []string {
	t.Helper()
	var waits []func() outcome
	for i, args := range lines {
		sh := newShell(t)
		sh.write("own", fmt.Append(nil, t.Name(), i))
		sh.files("common")
		waits = append(waits, sh.start(sh.command("affix", args...)))
	}
	var outcomes []outcome
	for _, wait := range waits {
		outcomes = append(outcomes, wait())
	}
	var printed []string
	for _, o := range outcomes {
		printed = append(printed, o.ok())
	}
	return printed
}

func repeat(count int, args []string) (lines [][]string) {
	for range count {
		lines = append(lines, args)
	}
	return lines
}

const printDigest = "--format=go-template={{.digest}}"

// lister is the client that has to find the referrers. The interop build makes it oras.
var lister = "affix"

func listReferrers(sh *shell, args ...string) []string {
	sh.t.Helper()
	return decode[tree](sh.t, sh.exec(lister, append([]string{"discover", "--format", "json"}, args...)...).ok()).digests()
}

func racingBackends() map[string]rig.Backend {
	racing := map[string]rig.Backend{}
	for name, backend := range backends {
		if name != "artifacts" {
			racing[name] = backend
		}
	}
	return racing
}

// attachTogether has 32 jobs attach to a new image, and requires all to be listed. It ends the habits of p.
func attachTogether(t *testing.T, p *rig.Proxy, name string, flags ...string) {
	t.Helper()
	sh, app := newShell(t), p.Host+"/"+name
	sh.affix("push", app+":v1")
	start, before := time.Now(), p.Count("")
	attached := together(t, repeat(writers, append([]string{"attach", app + ":v1", "--artifact-type", rig.SBOM, "own", printDigest}, flags...)))
	took, requests := time.Since(start), p.Count("")-before
	p.SetHabits()
	sameSet(t, "referrers", listReferrers(sh, app+":v1"), attached...)
	t.Logf("%s: all %d listed after %.1f s and %d requests", name, writers, took.Seconds(), requests)
	equal(t, "tags", sh.affix("repo", "tags", app, "--exclude-digest-tags"), "v1")
	sh.affix("repo", "check", app) // which also tells if only own tags lead to one
}

// These tests do not run in parallel: 32 processes are load enough. They use own
// tags, since the outcome without them depends on timing; the soak has that case.
func TestConcurrentAttaches(t *testing.T) {
	for name, backend := range racingBackends() {
		t.Run(name, func(t *testing.T) {
			p := rig.Start(t, backend)
			for round := range *rounds {
				p.SetHabits(jitter)
				attachTogether(t, p, fmt.Sprint("round", round+1), tagReferrers)
			}
		})
	}
}

func TestConcurrentMix(t *testing.T) {
	stores := racingBackends()
	stores["layout"], stores["layout with tags"] = nil, nil
	for name, backend := range stores {
		t.Run(name, func(t *testing.T) {
			sh, at, source := newShell(t), place{t.TempDir(), true}, t.TempDir()
			if backend != nil {
				at = place{name: rig.Start(t, rig.InTurn(backend), jitter).Host + "/app"}
			}
			convention := tagReferrers
			if name == "layout with tags" {
				convention = "--layout-referrers=tag"
			}
			sh.affix("push", "--oci-layout", source+":v1")
			var want []string
			for i := range 8 {
				want = append(want, sh.digest("attach", "--oci-layout", source+":v1", "--artifact-type", "a/copied", "-a", fmt.Sprint("n=", i)))
			}
			copyArgs := append([]string{"copy", "--from-oci-layout", source + ":v1", at.name + ":v1", convention}, at.flags("to-")...)
			sh.affix(copyArgs...)
			// What is deleted shares a blob with what is attached meanwhile.
			attach := at.args("attach", "@:v1", "--artifact-type", "a/b", "own", "common", convention, printDigest)
			before := together(t, repeat(12, append(attach, "-a", "early=yes")))
			want = append(want, before[10:]...)

			var lines [][]string
			for i := range 10 {
				lines = append(lines, attach, at.args("manifest", "delete", "-f", "@@"+before[i]))
				if i < 8 {
					lines = append(lines, append(slices.Clip(copyArgs), "-r", "--annotation", fmt.Sprint("n=", i)))
				}
			}
			for i, printed := range together(t, lines) {
				if lines[i][0] == "attach" {
					want = append(want, printed)
				}
			}
			sameSet(t, "referrers", sh.discover(at.args("@:v1")...).digests(), want...)
			sameSet(t, "listed referrers", listReferrers(sh, at.args("@:v1")...), want...)
			sh.affix(at.args("repo", "check", "@")...)
		})
	}
}

func TestConcurrentReplacesLeaveOne(t *testing.T) {
	stores := racingBackends()
	stores["layout"] = nil
	for name, backend := range stores {
		t.Run(name, func(t *testing.T) {
			if backend != nil {
				backend = rig.InTurn(backend)
			}
			sh, at := newShell(t), newPlace(t, backend)
			sh.affix(at.args("push", "@:v1")...)
			attach := at.args("attach", "@:v1", "--artifact-type", rig.SBOM, "own", "--reproducible", tagReferrers, printDigest)
			for range 3 {
				// Both digests exist already, so each job takes the other's for the older.
				together(t, repeat(2, attach))
				together(t, repeat(2, append(attach, "--replace")))
				if left := sh.discover(at.args("@:v1")...).digests(); len(left) == 0 {
					t.Fatal("no SBOM is left")
				}
				sh.affix(at.args("repo", "check", "@")...)
			}
		})
	}
}

func TestConcurrentPushesToANewLayout(t *testing.T) {
	sh, dir := newShell(t), t.TempDir()+"/layout"
	push := func(prefix string) (lines [][]string, tags []string) {
		for i := range writers / 2 {
			tags = append(tags, fmt.Sprint(prefix, i))
			lines = append(lines, []string{"push", "--oci-layout", dir + ":" + tags[i], "own", "common", "-a", "set=" + prefix})
		}
		return lines, tags
	}
	first, doomed := push("a")
	second, _ := push("b")
	together(t, append(first, second...))
	equal(t, "tags", len(strings.Fields(sh.affix("repo", "tags", "--oci-layout", dir))), writers)

	// Every user of the common blob goes while new ones arrive.
	lines, want := push("c")
	for i, tag := range doomed {
		lines = append(lines, []string{"manifest", "delete", "-f", "--oci-layout", dir + ":" + tag}, []string{"manifest", "delete", "-f", "--oci-layout", fmt.Sprint(dir, ":b", i)})
	}
	together(t, append(lines, []string{"repo", "prune", "-f", "--oci-layout", dir}))
	sameSet(t, "tags", strings.Fields(sh.affix("repo", "tags", "--oci-layout", dir)), want...)
	sh.affix("repo", "check", "--oci-layout", dir)
}

func TestConcurrentPullsShareACacheAndADirectory(t *testing.T) {
	p, sh, data := rig.Start(t, rig.Olareg()), newShell(t), rig.Noise(7, 3*mib)
	sh.write("large", data)
	sh.files("dir/file")
	sh.affix("push", p.Host+"/app:v1", "large", "dir")
	sh.env = append(sh.env, "ORAS_CACHE="+sh.path("cache"))
	p.SetHabits()
	var waits []func() outcome
	for range 8 {
		waits = append(waits, sh.start(sh.command("affix", "pull", p.Host+"/app:v1", "-o", "out")))
	}
	for _, wait := range waits {
		wait().ok()
	}
	sh.holds("out/large", data)
	equal(t, "what is left", sh.exec("ls", "-A", "out").ok(), "dir\nlarge")
	atMost(t, "downloads", p.Down.Load(), 1.2, len(data))
}

func TestLayoutSurvivesKills(t *testing.T) {
	t.Parallel()
	sh, p := newShell(t), rig.Start(t, rig.Olareg())
	(&rig.Seeder{T: t, Store: p.Repository("app")}).Release("v1", 3, 4)
	want := sh.discover(p.Host+"/app:v1", "--children").digests()
	sh.files("earlier")
	sh.affix("push", "--oci-layout", "layout:earlier", "earlier")
	commands := [][]string{
		{"copy", "-r", p.Host + "/app:v1", "--to-oci-layout", "layout:v1", "--layout-referrers", "tag"},
		{"manifest", "delete", "-rf", "--oci-layout", "layout:v1"},
	}
	// The kills are spread over the time that a whole run takes.
	const steps = 12
	var whole [2]time.Duration
	for step := range steps + 1 {
		for i, args := range commands {
			if step > 0 {
				cmd := sh.command("affix", args...)
				wait := sh.start(cmd)
				time.Sleep(whole[i] * time.Duration(step) / steps)
				_ = cmd.Process.Kill() // it may have finished
				wait()
				sh.affix("repo", "check", "--oci-layout", "layout")
			}
			start := time.Now()
			sh.affix(args...)
			if step == 0 {
				whole[i] = time.Since(start)
			}
			if i == 0 {
				sameSet(t, "tree", sh.discover("--oci-layout", "layout:v1", "--children").digests(), want...)
			}
		}
	}
	equal(t, "earlier content", sh.affix("pull", "--oci-layout", "layout:earlier", "-o", "-"), "earlier")
}

// A limit on file size fails writes as a full disk does, and needs no privilege.
func TestLayoutSurvivesFailedWrites(t *testing.T) {
	t.Parallel()
	sh := newShell(t)
	sh.write("large", rig.Noise(8, mib))
	sh.files("small")
	sh.affix("push", "--oci-layout", "layout:earlier", "small", "-a", "padding="+strings.Repeat("x", 40_000))
	for _, file := range []string{"large", "small"} { // the blob fails, then index.json
		index, err := os.ReadFile(sh.path("layout/index.json"))
		rig.Must(t, err)
		sh.exec("sh", "-c", `trap "" XFSZ; ulimit -f 16; exec affix push --oci-layout layout:$0 $0`, file).exits(1, "file too large")
		sh.holds("layout/index.json", index)
		sh.affix("repo", "check", "--oci-layout", "layout")
		sh.affix("push", "--oci-layout", "layout:"+file, file)
	}
	equal(t, "unfinished files", sh.exec("ls", "-A", "layout/.affix").ok(), "content.lock\nindex.lock")
}
