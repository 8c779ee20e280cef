//go:build interop && unix

package e2e

import (
	"bytes"
	"cmp"
	"encoding/json"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"unicode/utf8"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/attachment"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/store"
	"github.com/affix-oci/affix/internal/store/layout"
	"github.com/affix-oci/affix/test/rig"
)

// aspect is what a comparison looks at.
type aspect string

const (
	success aspect = "success"
	stdout  aspect = "stdout"
	stored  aspect = "stored"
)

// differences names what a marked line may differ in. docs/oras.md lists the same names.
var differences = map[string][]aspect{
	"repeat-lines":       {stdout},
	"no-tag-json":        {stdout},
	"directory-digest":   {stdout, stored},
	"executable":         {stdout, stored},
	"forgiving-input":    {success, stored},
	"absent-subject":     {success},
	"untitled-hint":      {stdout},
	"no-answer":          {success},
	"layout-delete":      {stored},
	"wrong-digest":       {success},
	"spellings":          {stdout, stored},
	"empty-digest":       {success},
	"version":            {stdout},
	"unknown-subcommand": {success},
	"digest-tags":        {stdout},
	"cosign-tags":        {stdout},
	"platforms":          {success},
	"recognition":        {success, stored},
	"compressed-backup":  {stdout},
	"digest-backup":      {success, stored},
	"twin-files":         {stdout},
	"only-image":         {success},
	"annotation-quotes":  {stdout},
	"conversion":         {success, stored},
}

// everywhere names the differences that every comparison leaves out, and
// ownTests those that a test of their own shows.
var (
	everywhere = []string{"exit-codes", "stderr", "line-order", "json-fields", "referrers-tags", "durations"}
	ownTests   = []string{"precise-date", "non-distributable", "restore-all", "empty-values", "build-attestations", "artifact-manifest", "source-date-epoch", "last-tag"}
)

func TestTheDocsListExactlyTheAllowedDifferences(t *testing.T) {
	page, err := os.ReadFile("../../docs/oras.md")
	rig.Must(t, err)
	var listed []string
	for _, row := range regexp.MustCompile("(?m)^\\| `([a-z-]+)` \\|").FindAllSubmatch(page, -1) {
		listed = append(listed, string(row[1]))
	}
	sameSet(t, "differences", listed, slices.Concat(slices.Collect(maps.Keys(differences)), everywhere, ownTests)...)
}

func TestDifferencesWithTestsOfTheirOwn(t *testing.T) {
	t.Parallel()
	field := func(program, ref, template string, env ...string) string {
		sh := newShell(t)
		sh.env = append(sh.env, env...)
		return sh.exec(program, "push", ref, "--format", "go-template="+template).ok()
	}
	permissive := rig.Start(t, rig.Permissive(true)).Host + "/app:v1"
	equal(t, "artifact-manifest", field("affix", permissive, "{{.mediaType}}"), oci.MediaTypeArtifactManifest)
	equal(t, "with max", field("affix", permissive, "{{.mediaType}}", "AFFIX_COMPATIBILITY=max"), field("oras", permissive, "{{.mediaType}}"))
	const epoch = "SOURCE_DATE_EPOCH=1000000000"
	if ours, theirs := field("affix", permissive, "{{.annotations}}", epoch), field("oras", permissive, "{{.annotations}}", epoch); !strings.Contains(ours, "2001-09-09") || ours == theirs {
		t.Fatalf("source-date-epoch: %s and %s", ours, theirs)
	}
	sh, ignoresLast := newShell(t), rig.Start(t, rig.Distribution2).Host+"/app"
	sh.affix("push", ignoresLast+":a,b")
	equal(t, "last-tag", sh.affix("repo", "tags", ignoresLast, "--last", "a"), "b")
	sameSet(t, "last-tag in oras", strings.Fields(sh.exec("oras", "repo", "tags", ignoresLast, "--last", "a").ok()), "a", "b")
}

func TestDifferencesOnContentThatLinesCannotMake(t *testing.T) {
	t.Parallel()
	for name, shows := range map[string]func(sh *shell, p *rig.Proxy, run func(...string) outcome) bool{
		"precise-date": func(_ *shell, p *rig.Proxy, run func(...string) outcome) bool {
			return strings.Contains(run("attach", p.Host+"/app:v1", "--artifact-type=a/b", "-ak=v", "--format=json").ok(), oci.AnnotationPreciseCreated)
		},
		"empty-values": func(_ *shell, p *rig.Proxy, run func(...string) outcome) bool {
			return run("manifest", "delete", "-f", "--oci-layout-path=", p.Host+"/app:v1").code != 0
		},
		"build-attestations": func(_ *shell, p *rig.Proxy, run func(...string) outcome) bool {
			return strings.Contains(run("discover", "--platform=linux/amd64", p.Host+"/app:v1").ok(), attachment.TypeInToto)
		},
		"restore-all": func(sh *shell, p *rig.Proxy, run func(...string) outcome) bool {
			sh.affix("push", "--oci-layout", "saved:v1")
			untagged := sh.digest("push", "--oci-layout", "saved", "-ak=v")
			run("restore", "--input=saved", p.Host+"/restored").ok()
			return sh.try("resolve", p.Host+"/restored@"+untagged).code == 0
		},
		"non-distributable": func(sh *shell, p *rig.Proxy, run func(...string) outcome) bool {
			sh.files("layer")
			sh.affix("push", p.Host+"/app:foreign", "layer:application/vnd.oci.image.layer.nondistributable.v1.tar")
			run("cp", p.Host+"/app:foreign", "--to-oci-layout", "copy:v1").ok()
			return sh.try("pull", "--oci-layout", "copy:v1", "--file", "layer", "-o", "out").code == 0
		},
	} {
		for _, program := range []string{"oras", "affix"} {
			p, sh := rig.Start(t, rig.Olareg()), newShell(t)
			seedBuildx(t, p.Repository("app"), false)
			equal(t, name+" in "+program, shows(sh, p, func(args ...string) outcome { return sh.exec(program, args...) }), program == "affix")
		}
	}
}

func TestEveryFlagAndAliasOfOrasIsTaken(t *testing.T) {
	t.Parallel()
	sh := newShell(t)
	flag := regexp.MustCompile(`(?m)^  (?:(-\w), |    )(--[\w-]+)`)
	flags := 0
	for queue := [][]string{nil}; len(queue) > 0; queue = queue[1:] {
		path := slices.Clip(queue[0])
		theirs, ours := sh.exec("oras", append(path, "--help")...).ok(), sh.affix(append(path, "--help")...)
		for _, match := range flag.FindAllStringSubmatch(theirs, -1) {
			flags++
			if !regexp.MustCompile(match[1] + ",? " + match[2] + `\s`).MatchString(ours) {
				t.Errorf("%v lacks %s %s", path, match[1], match[2])
			}
		}
		if _, aliases, ok := strings.Cut(theirs, "\nAliases:\n"); ok {
			line, _, _ := strings.Cut(aliases, "\n")
			for alias := range strings.SplitSeq(strings.TrimSpace(line), ", ") {
				equal(t, "help of the alias "+alias, sh.affix(slices.Concat(path[:len(path)-1], []string{alias, "--help"})...), ours)
			}
		}
		if _, commands, ok := strings.Cut(theirs, "\nAvailable Commands:\n"); ok {
			list, _, _ := strings.Cut(commands, "\n\n")
			for line := range strings.SplitSeq(list, "\n") {
				queue = append(queue, append(path, strings.Fields(line)[0]))
			}
		}
	}
	if flags < 400 {
		t.Fatalf("only %d flags were found in the help of oras", flags)
	}
}

// blobA is the content of a.txt, which the blob commands work on.
var blobA = digest.FromString("a\n")

// side is one program with its own registry and directory.
type side struct {
	program string
	sh      *shell
	proxy   *rig.Proxy
	state   map[string]string
}

func newSide(t *testing.T, program string, backend rig.Backend) *side {
	s := &side{program: program, sh: newShell(t), proxy: rig.Start(t, backend)}
	for name, content := range map[string]string{
		"a.txt": "a\n", "b.txt": "b\n", "twin1": "twin", "twin2": "twin", "co:lon": "colon", "zero": "", "dir/file": "file", "run.sh": "run",
		"config.json": `{"a":1}`, "platform.json": `{"os":"linux","architecture":"arm64"}`, "yes": "y\n", "no": "n\n", "answers": "ci\nsecret\n",
		"twin3": "twin", "braces": "{}", "café": "accent", "deep/er/file": "deep", ".hidden": "hidden", "-dash": "dash", "100%": "percent",
		"titles.json":   `{"$manifest":{"org.opencontainers.image.created":"2020-01-01T00:00:00Z","html":"<a&b>\u2028é"},"a.txt":{"org.opencontainers.image.title":"two words"}}`,
		"upward.json":   `{"$manifest":{"org.opencontainers.image.created":"2020-01-01T00:00:00Z"},"a.txt":{"org.opencontainers.image.title":"../up"}}`,
		"packed.json":   `{"$manifest":{"org.opencontainers.image.created":"2020-01-01T00:00:00Z"},"$config":{"org.opencontainers.image.title":"named-config"}}`,
		"sbom.json":     `{"spdxVersion":"SPDX-2.3"}`,
		"notes.json":    `{"$config":{"c":"1"},"$manifest":{"org.opencontainers.image.created":"2020-01-01T00:00:00Z"},"a.txt":{"org.opencontainers.image.title":"renamed"}}`,
		"dotted.json":   `{"$manifest":{"org.opencontainers.image.created":"2020-01-01T00:00:00Z"},"./a.txt":{"k":"v"}}`,
		"artifact.json": `{"mediaType":"` + oci.MediaTypeArtifactManifest + `","artifactType":"a/b"}`,
	} {
		s.sh.write(name, []byte(content))
	}
	rig.Must(t, os.Chmod(s.sh.path("run.sh"), 0o755))
	return s
}

// observation is what a line did: for what is stored, the change that it made.
type observation struct {
	outcome
	changes []string
}

func (s *side) run(line string) observation {
	t := s.sh.t
	line = os.Expand(line, func(name string) string {
		switch name {
		case "R":
			return s.proxy.Host
		case "T":
			return "-a org.opencontainers.image.created=2020-01-01T00:00:00Z"
		case "A":
			return string(blobA)
		}
		tag, asTag := strings.CutSuffix(name, "_TAG")
		desc, err := s.proxy.Repository("app").Resolve(t.Context(), tag)
		rig.Must(t, err)
		if asTag {
			return oci.ReferrersTag(desc.Digest)
		}
		return string(desc.Digest)
	})
	line, input, piped := strings.Cut(line, " <")
	cmd := s.sh.command(s.program, strings.Fields(line)...)
	if piped {
		data, err := os.ReadFile(s.sh.path(input))
		rig.Must(t, err)
		cmd.Stdin = bytes.NewReader(data)
	}
	got := observation{outcome: s.sh.start(cmd)()}
	neutral := strings.NewReplacer(s.proxy.Host, "REGISTRY", s.sh.dir, "DIR")
	got.stdout = neutral.Replace(got.stdout)
	before := s.state
	s.state = s.snapshot(line, neutral)
	for key := range maps.Keys(before) {
		if _, kept := s.state[key]; !kept {
			got.changes = append(got.changes, "removed "+key)
		}
	}
	for key, value := range s.state {
		if old, existed := before[key]; !existed || old != value {
			got.changes = append(got.changes, key+" = "+value)
		}
	}
	slices.Sort(got.changes)
	return got
}

// snapshot reads all local files and layouts, and the repositories that line wrote to.
func (s *side) snapshot(line string, neutral *strings.Replacer) map[string]string {
	t, state := s.sh.t, map[string]string{}
	for key, value := range s.state {
		if strings.HasPrefix(key, "registry ") {
			state[key] = value
		}
	}
	for _, match := range regexp.MustCompile(s.proxy.Host+`/(\w+)`).FindAllStringSubmatch(strings.ToLower(line), -1) {
		if name := "registry " + match[1]; s.proxy.Count("^(PUT|DELETE|POST) /v2/"+match[1]+"/") > 0 {
			maps.DeleteFunc(state, func(key, _ string) bool { return strings.HasPrefix(key, name+" ") })
			describeStore(t, state, name, s.proxy.Repository(match[1]))
			if _, err := s.proxy.Repository(match[1]).StatBlob(t.Context(), blobA); err == nil {
				state[name+" blob"] = string(blobA)
			}
		}
	}
	s.proxy.SetHabits()
	rig.Must(t, filepath.WalkDir(s.sh.dir, func(path string, entry fs.DirEntry, err error) error {
		name := neutral.Replace(path)
		if l, err := layout.Open(t.Context(), path, layout.Options{}); err == nil {
			defer l.Close()
			describeStore(t, state, name, l)
			if entry.IsDir() {
				return fs.SkipDir
			}
		} else if data, err := os.ReadFile(path); err == nil {
			state[name] = neutral.Replace(string(data))
		}
		return err
	}))
	if data, err := os.ReadFile(filepath.Join(strings.TrimPrefix(s.sh.env[2], "DOCKER_CONFIG="), "config.json")); err == nil {
		state["credentials"] = neutral.Replace(string(data))
	}
	return state
}

// describeStore notes each tag and all that can be reached from tags and entries.
func describeStore(t *testing.T, state map[string]string, name string, s store.Store) {
	ctx := t.Context()
	tags, _ := s.Tags(ctx, "") // a repository may not exist yet
	queue, err := s.Inventory().Untagged(ctx)
	rig.Must(t, err)
	for _, tag := range tags {
		if _, listing := oci.ParseReferrersTag(tag); !listing {
			desc, err := s.Resolve(ctx, tag)
			rig.Must(t, err)
			state[name+" tag "+tag], queue = string(desc.Digest), append(queue, desc)
		}
	}
	for ; len(queue) > 0; queue = queue[1:] {
		key := name + " manifest " + string(queue[0].Digest)
		if _, seen := state[key]; seen {
			continue
		}
		m, err := s.Manifest(ctx, string(queue[0].Digest))
		rig.Must(t, err)
		referrers, err := s.Referrers(ctx, m.Digest, "")
		rig.Must(t, err)
		referrers = slices.SortedFunc(slices.Values(referrers), func(a, b oci.Descriptor) int { return cmp.Compare(a.Digest, b.Digest) })
		for _, blob := range m.Blobs() {
			rig.Must(t, s.CheckBlob(ctx, blob))
		}
		state[key], queue = fmt.Sprint(referrers), slices.Concat(queue, m.Children, referrers)
	}
}

var (
	duration     = regexp.MustCompile(` in [\d.]+[mµ]?s| \([\d.]+ KB\)`)
	twin         = regexp.MustCompile(`twin\d`)
	treeLine     = regexp.MustCompile(`^((?:│   |    )*)[├└]── (.*)`)
	transferred  = regexp.MustCompile(`(?m)^(?:Copied|Mounted|Pulled|Pushed|Uploaded) +([0-9a-f]{12}) `)
	addedFields  = []string{"form", "subject", "platform"}
	unorderedKey = []string{"referrers", "files", "tags"}
)

// canonical reduces output to what has to be the same.
func canonical(output string) string {
	var result map[string]any
	if json.Unmarshal([]byte(output), &result) == nil {
		if result["reference"] == nil && result["tags"] == nil {
			return output // a manifest or descriptor, whose bytes count
		}
		data, _ := json.Marshal(canonicalJSON(result))
		return string(data)
	}
	// Which of several equal files is the one that moves is a matter of timing.
	lines := strings.Split(twin.ReplaceAllString(duration.ReplaceAllString(output, ""), "twin"), "\n")
	// A line of a tree is put down with all that is above it.
	var above []string
	for i, line := range lines {
		if match := treeLine.FindStringSubmatch(line); match != nil {
			above = append(above[:utf8.RuneCountInString(match[1])/4], match[2])
			lines[i] = strings.Join(above, " > ")
		}
	}
	// Whether a blob that two manifests share is also said to exist is a matter of timing.
	for _, match := range transferred.FindAllStringSubmatch(output, -1) {
		lines = slices.DeleteFunc(lines, func(line string) bool { return strings.HasPrefix(line, "Exists") && strings.Contains(line, match[1]) })
	}
	// Scripts take the digest from the last line, so that one must stay last.
	last := ""
	if at := strings.LastIndex(output, "Digest: "); at >= 0 && strings.Count(output[at:], "\n") == 1 {
		last = output[at:]
	}
	slices.Sort(lines)
	return strings.Join(slices.Compact(lines), "\n") + "\n" + last
}

func canonicalJSON(value any) any {
	object, ok := value.(map[string]any)
	if !ok {
		return value
	}
	maps.DeleteFunc(object, func(key string, _ any) bool { return slices.Contains(addedFields, key) })
	for _, key := range unorderedKey {
		if list, ok := object[key].([]any); ok {
			for i := range list {
				list[i] = canonicalJSON(list[i])
			}
			slices.SortFunc(list, func(a, b any) int { return cmp.Compare(fmt.Sprint(a), fmt.Sprint(b)) })
		}
	}
	return object
}

func compare(theirs, ours observation) (differing []aspect) {
	if (theirs.code == 0) != (ours.code == 0) {
		differing = append(differing, success)
	} else if ours.code == 0 && canonical(theirs.stdout) != canonical(ours.stdout) {
		differing = append(differing, stdout)
	}
	if !slices.Equal(theirs.changes, ours.changes) {
		differing = append(differing, stored)
	}
	return differing
}

func TestDifferential(t *testing.T) {
	t.Parallel()
	script, err := os.ReadFile("testdata/differential.txt")
	rig.Must(t, err)
	for name, backend := range map[string]rig.Backend{"distribution-2": rig.Distribution2, "api": rig.Olareg()} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			oras, affix := newSide(t, "oras", rig.InTurn(backend)), newSide(t, "affix", backend)
			unused := maps.Clone(differences)
			for line := range strings.Lines(string(script)) {
				line, difference, _ := strings.Cut(strings.TrimSpace(line), " ~ ")
				if line == "" || strings.HasPrefix(line, "#") {
					continue
				}
				delete(unused, difference)
				theirs, ours := oras.run(line), affix.run(line)
				if got := compare(theirs, ours); !slices.Equal(got, differences[difference]) {
					t.Errorf("%s\ndiffers in %v, want %v\n--- oras, exit %d\n%s%s%q\n--- affix, exit %d\n%s%s%q", line, got, differences[difference],
						theirs.code, theirs.stdout, theirs.stderr, theirs.changes, ours.code, ours.stdout, ours.stderr, ours.changes)
				}
			}
			if len(unused) > 0 {
				t.Errorf("no line shows %v", unused)
			}
		})
	}
}
