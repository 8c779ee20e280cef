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

// link is the network between a program and its registries.
type link struct {
	delay time.Duration
	rate  int64
}

// trial is one timed command.
type trial struct {
	dir     string
	command []string
	link    link
	proxies []*rig.Proxy
	// check runs without delay or rate limit, and may return a remark.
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
	rig.Must(s, os.WriteFile(filepath.Join(home, "regctl.json"), regctlConfig(t.proxies), 0o600))
	self, err := os.Executable()
	rig.Must(shared, err)
	report := filepath.Join(home, "report")
	cmd := exec.Command(self, append([]string{measureCommand, report}, t.command...)...)
	var stdout, stderr bytes.Buffer
	cmd.Dir, cmd.Stdout, cmd.Stderr = t.dir, &stdout, &stderr
	cmd.Env = []string{"PATH=" + os.Getenv("PATH"), "HOME=" + home, "REGCTL_CONFIG=" + filepath.Join(home, "regctl.json")}
	for _, p := range t.proxies {
		p.SetHabits(rig.Delay(t.link.delay, t.link.delay))
		p.Rate.Store(t.link.rate)
	}
	syscall.Sync() // so that no program pays for the writes of the one before
	if err := cmd.Run(); err != nil {
		s.Fatal(fmt.Sprintf("%.200s: %v\n%s", fmt.Sprint(t.command), err, &stderr))
	}
	var r result
	for _, p := range t.proxies {
		r.requests += p.Count("")
		p.SetHabits()
		p.Rate.Store(0)
	}
	var m measurement
	data, err := os.ReadFile(report)
	rig.Must(s, err)
	rig.Must(s, json.Unmarshal(data, &m))
	r.time, r.cpu, r.memory, r.note = m.Time, m.CPU, m.Memory, t.check(stdout.Bytes())
	return r
}

// regctlConfig only tells regctl that these hosts have no TLS.
func regctlConfig(proxies []*rig.Proxy) []byte {
	hosts := map[string]map[string]string{}
	for _, p := range proxies {
		hosts[p.Host] = map[string]string{"tls": "disabled"}
	}
	data, _ := json.Marshal(map[string]map[string]map[string]string{"hosts": hosts})
	return data
}
