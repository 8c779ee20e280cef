// Package e2e drives the built binary against real registries on 127.0.0.1.
package e2e

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime/debug"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/affix-oci/affix/test/rig"
)

// hangLimit only turns a hang into a failure. No test depends on speed.
const hangLimit = 5 * time.Minute

var binDir string

func TestMain(m *testing.M) {
	var err error
	if binDir, err = os.MkdirTemp("", "affix-e2e-"); err != nil {
		log.Fatal(err)
	}
	defer os.RemoveAll(binDir)
	build := []string{"build", "-o", binDir}
	if info, _ := debug.ReadBuildInfo(); slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"}) {
		build = append(build, "-race")
	}
	if out, err := exec.Command("go", append(build, "../..")...).CombinedOutput(); err != nil {
		log.Panicf("%v\n%s", err, out)
	}
	if err := os.Setenv("PATH", binDir+string(os.PathListSeparator)+os.Getenv("PATH")); err != nil {
		log.Panic(err)
	}
	m.Run()
}

// environment keeps the user's own configuration out of a test.
func environment(home string) []string {
	return []string{
		"PATH=" + os.Getenv("PATH"), "HOME=" + home, "DOCKER_CONFIG=" + filepath.Join(home, ".docker"),
		"GORACE=atexit_sleep_ms=0 halt_on_error=1",
	}
}

// shell is a user's working directory.
type shell struct {
	t   *testing.T
	dir string
	env []string
}

func newShell(t *testing.T) *shell {
	return &shell{t, t.TempDir(), environment(t.TempDir())}
}

type outcome struct {
	t              *testing.T
	line           string
	stdout, stderr string
	code           int
}

func (sh *shell) command(program string, args ...string) *exec.Cmd {
	ctx, cancel := context.WithTimeout(context.Background(), hangLimit)
	sh.t.Cleanup(cancel)
	cmd := exec.CommandContext(ctx, program, args...)
	cmd.Dir, cmd.Env = sh.dir, sh.env
	return cmd
}

// start runs cmd in the background, and returns a function that waits for it.
func (sh *shell) start(cmd *exec.Cmd) func() outcome {
	var stdout, stderr bytes.Buffer
	cmd.Stdout, cmd.Stderr = &stdout, &stderr
	rig.Must(sh.t, cmd.Start())
	return func() outcome {
		if err := cmd.Wait(); err != nil && !errors.As(err, new(*exec.ExitError)) {
			sh.t.Error(err)
		}
		return outcome{sh.t, fmt.Sprintf("%.300s", strings.Join(cmd.Args, " ")), stdout.String(), stderr.String(), cmd.ProcessState.ExitCode()}
	}
}

func (sh *shell) exec(program string, args ...string) outcome {
	return sh.start(sh.command(program, args...))()
}

// try runs affix and leaves the outcome to the caller.
func (sh *shell) try(args ...string) outcome { return sh.exec("affix", args...) }

// affix runs affix, requires success, and returns its output.
func (sh *shell) affix(args ...string) string {
	sh.t.Helper()
	return sh.try(args...).ok()
}

// digest runs a command that stores a manifest, and returns the digest.
func (sh *shell) digest(args ...string) string {
	sh.t.Helper()
	return sh.affix(append(args, "--format", "go-template={{.digest}}")...)
}

func (o outcome) ok() string {
	o.t.Helper()
	o.exits(0, "")
	return strings.TrimSpace(o.stdout)
}

// exits requires this exit code, and standard error to match a pattern.
func (o outcome) exits(code int, stderr string) {
	o.t.Helper()
	if o.code != code || !regexp.MustCompile("(?s)"+stderr).MatchString(o.stderr) {
		o.t.Fatalf("%s\nexited %d, want %d with %q\nstdout: %.2000s\nstderr: %.4000s", o.line, o.code, code, stderr, o.stdout, o.stderr)
	}
}

func (sh *shell) path(name string) string { return filepath.Join(sh.dir, name) }

func (sh *shell) write(name string, data []byte) {
	sh.t.Helper()
	rig.Must(sh.t, os.MkdirAll(filepath.Dir(sh.path(name)), 0o755))
	rig.Must(sh.t, os.WriteFile(sh.path(name), data, 0o644))
}

// files writes files whose content is their name.
func (sh *shell) files(names ...string) {
	for _, name := range names {
		sh.write(name, []byte(name))
	}
}

func (sh *shell) holds(name string, want []byte) {
	sh.t.Helper()
	if got, err := os.ReadFile(sh.path(name)); err != nil || !bytes.Equal(got, want) {
		sh.t.Fatalf("%s has %d bytes (%.40q, %v), not the %d expected", name, len(got), got, err, len(want))
	}
}

// tree is the JSON of discover.
type tree struct {
	Digest       string
	ArtifactType string
	Size         int64
	Annotations  map[string]string
	Referrers    []tree
	Children     []tree
}

func decode[T any](t *testing.T, text string) (value T) {
	t.Helper()
	if err := json.Unmarshal([]byte(text), &value); err != nil {
		t.Fatalf("%v in %.500s", err, text)
	}
	return value
}

func (sh *shell) discover(args ...string) tree {
	sh.t.Helper()
	return decode[tree](sh.t, sh.affix(append([]string{"discover", "--format", "json"}, args...)...))
}

// digests returns all that is below the root, sorted.
func (t tree) digests() (all []string) {
	for _, below := range slices.Concat(t.Referrers, t.Children) {
		all = append(append(all, below.Digest), below.digests()...)
	}
	slices.Sort(all)
	return all
}

func equal[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Fatalf("%s: got %v, want %v", what, got, want)
	}
}

func sameSet(t *testing.T, what string, got []string, want ...string) {
	t.Helper()
	if got, want := slices.Sorted(slices.Values(got)), slices.Sorted(slices.Values(want)); !slices.Equal(got, want) {
		t.Fatalf("%s: got %d, want %d\n got: %v\nwant: %v", what, len(got), len(want), got, want)
	}
}

// backends are the registries that every scenario runs on. The interop build puts distribution in their place.
var backends = map[string]rig.Backend{
	"api":       rig.Olareg(rig.SmallPages),
	"tags":      rig.Olareg(rig.NoAPI),
	"artifacts": rig.Permissive(true),
}
