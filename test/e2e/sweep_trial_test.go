//go:build unix

package e2e

import (
	"fmt"
	"io/fs"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/affix-oci/affix/test/rig"
)

// This file runs a command on a fresh target, records its steps, and makes one of them fail.

// step is a request or a file operation, without what differs from run to run.
type step struct {
	// side is source or target for a request, and file otherwise.
	side, verb, path string
}

func (s step) String() string { return s.side + " " + s.verb + " " + s.path }

// sweepFault is a mishap at the nth step of a name. The order of steps with different names is left to chance.
type sweepFault struct {
	step
	nth int
	mishap
}

var (
	hexDigest  = regexp.MustCompile(`[0-9a-f]{64}`)
	randomPart = regexp.MustCompile(`(/uploads/)[^/?]+|(affix-|#)\d+|(-)[A-Z2-7]{26}|(trial-|deleting-)[a-z0-9]{12}`)
)

func requestStep(side string, r *http.Request) step {
	path := strings.TrimPrefix(r.URL.Path, "/v2/")
	for _, key := range []string{"digest", "mount", "last"} {
		if value := r.URL.Query().Get(key); value != "" {
			path += "?" + key + "=" + value
		}
	}
	return step{side, r.Method, path}
}

// normal replaces random names, and the digests of listings and marks.
func (sc *scenario) normal(s step) step {
	s.path = markSuffix.ReplaceAllString(randomPart.ReplaceAllString(s.path, "$1$2$3${4}X"), ".apart")
	s.path = hexDigest.ReplaceAllStringFunc(s.path, func(hex string) string {
		if sc.names[hex] == "" {
			return "X"
		}
		return hex
	})
	return s
}

// trial is a fresh target, with fronts of its own for the registries.
type trial struct {
	*shell
	*scenario
	from, to *rig.Proxy
	json     bool
}

func (sc *scenario) newTrial(t *testing.T, json bool) *trial {
	tr := &trial{shell: newShell(t), scenario: sc, json: json && sc.hasJSON}
	tr.dir = realPath(t, tr.dir)
	rig.Must(t, os.Mkdir(tr.path("tmp"), 0o755))
	tr.env = append(tr.env, "TMPDIR="+tr.path("tmp"))
	if sc.source != nil {
		tr.from = sc.openSource(t)
	}
	if sc.backend != nil {
		tr.to = rig.Start(t, sc.backend)
	}
	if sc.prepare != nil {
		sc.prepare(tr)
	}
	return tr
}

// realPath is the path as the kernel reports it.
func realPath(t *testing.T, dir string) string {
	dir, err := filepath.EvalSymlinks(dir)
	rig.Must(t, err)
	return dir
}

func (tr *trial) commandLine() *exec.Cmd {
	args := slices.Clone(tr.args)
	for i := range args {
		if tr.from != nil {
			args[i] = strings.ReplaceAll(args[i], tr.source.Host+"/", tr.from.Host+"/")
		}
		if tr.to != nil {
			args[i] = strings.ReplaceAll(args[i], targetHost, tr.to.Host)
		}
	}
	if tr.json {
		args = append(args, "--format=json")
	}
	return tr.command(*sweepBinary, args...)
}

func (tr *trial) read() facts {
	if tr.to != nil {
		return readRegistry(tr.to.Behind(tr.t), tr.repos, tr.pieces)
	}
	return readLayout(tr.path(tr.layout), tr.pieces)
}

// filesBesideBlobs lists the working directory, which holds TMPDIR and any layout.
func (tr *trial) filesBesideBlobs() (names []string) {
	isBlob := regexp.MustCompile(`/blobs/sha256/[0-9a-f]{64}$`)
	rig.Must(tr.t, fs.WalkDir(os.DirFS(tr.dir), ".", func(name string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() && !isBlob.MatchString(name) {
			names = append(names, name)
		}
		return err
	}))
	return names
}

// tracer follows one run.
type tracer struct {
	*scenario
	fault sweepFault

	mu    sync.Mutex
	steps []step
	seen  int
	// struck is how many steps had begun when the fault last struck, or 0.
	struck int
	// other is how the other job has ended, if there is one.
	other outcome
}

// strikes records a step, and reports whether it is to fail.
func (tc *tracer) strikes(s step) bool {
	isNamed := tc.normal(s) == tc.fault.step
	tc.mu.Lock()
	defer tc.mu.Unlock()
	tc.steps = append(tc.steps, s)
	if !isNamed {
		return false
	}
	tc.seen++
	if tc.seen < tc.fault.nth || tc.seen > tc.fault.nth && !tc.fault.lasting {
		return false
	}
	tc.struck = len(tc.steps)
	return true
}

// run runs the command with a fault. With the zero fault, it only records the steps.
func (tr *trial) run(fault sweepFault) (outcome, *tracer) {
	tc, cmd, started := &tracer{scenario: tr.scenario, fault: fault}, tr.commandLine(), make(chan struct{})
	kill := func() {
		if fault.kills {
			<-started
			_ = cmd.Process.Kill()
		}
	}
	// Requests can outlive their process. They must not change the target while it is read.
	var serving sync.RWMutex
	isOver := false
	// No request is served while another job runs, so that its place among the steps is known.
	var turn sync.Mutex
	waitForJob := func() outcome { return outcome{} }
	for side, front := range map[string]*rig.Proxy{"source": tr.from, "target": tr.to} {
		if front == nil {
			continue
		}
		defer front.SetHabits()
		front.SetHabits(rig.On("", func(w http.ResponseWriter, r *http.Request, next http.Handler) {
			serving.RLock()
			defer serving.RUnlock()
			if fault.job != nil {
				turn.Lock()
				defer turn.Unlock()
			}
			switch strikes := !isOver && tc.strikes(requestStep(side, r)); {
			case isOver:
			case strikes && fault.job != nil:
				waitForJob = tr.startJob(fault.job)
				next.ServeHTTP(w, r)
			case strikes:
				defer kill()
				fault.answer(w, r, next)
			default:
				next.ServeHTTP(w, r)
			}
		}))
	}
	if tr.watcher != nil && fault.side != "source" && fault.side != "target" {
		defer tr.watcher.Watch(tr.t, cmd, func(call rig.FileCall) syscall.Errno {
			if path, ok := tr.relative(call.Path); !ok || !tc.strikes(step{"file", call.Name, path}) {
				return 0
			}
			if fault.job != nil {
				turn.Lock()
				defer turn.Unlock()
				waitForJob = tr.startJob(fault.job)
			}
			kill()
			return fault.errno
		})()
	}
	wait := tr.start(cmd)
	close(started)
	got := wait()
	serving.Lock()
	defer serving.Unlock()
	turn.Lock()
	defer turn.Unlock()
	isOver, tc.other = true, waitForJob()
	return got, tc
}

// relative is not ok for a file that is neither in the working directory nor an input.
func (tr *trial) relative(path string) (_ string, ok bool) {
	for _, dir := range []string{tr.dir, tr.inputs} {
		if rest, err := filepath.Rel(dir, path); err == nil && filepath.IsLocal(rest) {
			return rest, true
		}
	}
	return "", false
}

// faults returns each mishap at each step of a clean run.
func (sc *scenario) faults(steps []step) (all []sweepFault) {
	seen, possible := map[step]int{}, mishaps
	if sc.deletes != nil {
		possible = slices.Concat(mishaps, otherWriters)
	}
	for _, s := range steps {
		s = sc.normal(s)
		seen[s]++
		for _, m := range possible {
			// A job that a file operation starts would have to work in the layout.
			if slices.Contains(m.verbs, s.verb) && (m.job == nil || s.side != "file" || sc.layout != "") {
				all = append(all, sweepFault{s, seen[s], m})
			}
		}
	}
	return all
}

var notInTestNames = regexp.MustCompile(`[^\w.@-]+`)

func (sc *scenario) nameOf(f sweepFault) string {
	return notInTestNames.ReplaceAllString(sc.readable(fmt.Sprint(f.step, " ", f.nth, " ", f.name)), "_")
}

// readable puts names in the place of digests.
func (sc *scenario) readable(text string) string {
	return hexDigest.ReplaceAllStringFunc(text, func(hex string) string {
		if name := sc.names[hex]; name != "" {
			return hex[:6] + "-" + name
		}
		return hex
	})
}
