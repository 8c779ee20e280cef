//go:build linux

package main

import (
	"bytes"
	"encoding/json"
	"fmt"
	"log"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"syscall"
	"time"

	"github.com/affix-oci/affix/test/rig"
)

// scope owns the registries and folders of one work or one trial.
type scope struct{ cleanUps []func() }

// open holds the scopes to close if the benchmark has to stop.
var open []*scope

// whole owns what several works share.
var whole = &scope{}

func (s *scope) Helper() {}

func (s *scope) Cleanup(f func()) {
	if len(s.cleanUps) == 0 {
		open = append(open, s)
	}
	s.cleanUps = append(s.cleanUps, f)
}

func (s *scope) TempDir() string {
	dir, err := os.MkdirTemp("", "affix-bench-")
	rig.Must(s, err)
	s.Cleanup(func() { _ = os.RemoveAll(dir) })
	return dir
}

func (s *scope) Fatal(args ...any) {
	for _, other := range slices.Backward(open) {
		other.close()
	}
	log.Fatal(args...)
}

func (s *scope) close() {
	for _, f := range slices.Backward(s.cleanUps) {
		f()
	}
	s.cleanUps = nil
}

// trial is one timed command.
type trial struct {
	dir     string
	command []string
	sites   []*site
	// again runs the command once before it is timed.
	again bool
	// check may return a remark.
	check func(stdout []byte) (note string)
}

// measureCommand makes this program run another and report on it. A child's
// peak memory starts at its parent's, so the parent must be a small one.
const measureCommand = "measure"

type measurement struct {
	Time, CPU time.Duration
	Memory    int64
}

func measure(args []string) {
	cmd := exec.Command(args[1], args[2:]...)
	cmd.Stdout, cmd.Stderr = os.Stdout, os.Stderr
	start := time.Now()
	if err := cmd.Run(); err != nil {
		log.Fatal(err)
	}
	state := cmd.ProcessState
	data, _ := json.Marshal(measurement{time.Since(start), state.UserTime() + state.SystemTime(), state.SysUsage().(*syscall.Rusage).Maxrss << 10})
	if err := os.WriteFile(args[0], data, 0o600); err != nil {
		log.Fatal(err)
	}
}

func run(shared *scope, setUp setUp) result {
	s := &scope{}
	defer s.close()
	t := setUp(s)
	home := s.TempDir()
	self, err := os.Executable()
	rig.Must(shared, err)
	report := filepath.Join(home, "report")
	cmd := exec.Command(self, append([]string{measureCommand, report}, t.command...)...)
	var stdout, stderr bytes.Buffer
	cmd.Dir, cmd.Stdout, cmd.Stderr = t.dir, &stdout, &stderr
	cmd.Env = environment(s, home, t.sites)
	if t.again {
		first := exec.Command(t.command[0], t.command[1:]...)
		first.Dir, first.Env = cmd.Dir, cmd.Env
		if out, err := first.CombinedOutput(); err != nil {
			s.Fatal(fmt.Sprintf("%.200s: %v\n%s", fmt.Sprint(t.command), err, out))
		}
	}
	for _, site := range t.sites {
		site.reset()
	}
	syscall.Sync() // so that no program pays for the writes of the one before
	if err := cmd.Run(); err != nil {
		s.Fatal(fmt.Sprintf("%.200s: %v\n%s", fmt.Sprint(t.command), err, &stderr))
	}
	var r result
	for _, site := range t.sites {
		r.Traffic = r.Plus(site.traffic())
	}
	var m measurement
	data, err := os.ReadFile(report)
	rig.Must(s, err)
	rig.Must(s, json.Unmarshal(data, &m))
	r.time, r.cpu, r.memory, r.note = m.Time, m.CPU, m.Memory, t.check(stdout.Bytes())
	return r
}
