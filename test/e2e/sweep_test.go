//go:build unix

package e2e

import (
	"cmp"
	"crypto/sha256"
	"encoding/binary"
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/test/rig"
)

var (
	sweepRuns   = flag.Int("sweep-runs", 8, "faults that TestFaultSweep tries in each scenario; 0 is all")
	sweepRounds = flag.Int("sweep-rounds", 1, "scenarios that TestFaultSweep generates for each command")
	sweepWidth  = flag.Int("sweep-width", 8, "runs of TestFaultSweep at a time; most of them wait for a retry")
	sweepBinary = flag.String("sweep-binary", "affix", "the program that TestFaultSweep tries, such as an earlier release")
)

// TestFaultSweep runs each command once to learn its requests and file operations. Then it runs it again
// for each of those, on a fresh target, with that one failing, and applies its checks.
//
// It keeps the processors busy by itself, and so does not run beside other tests.
func TestFaultSweep(t *testing.T) {
	watcher, err := rig.NewFileWatcher(t)
	if err != nil {
		t.Run("file operations", func(t *testing.T) { t.Skip("they cannot be made to fail here: ", err) })
	}
	s := &sweep{slots: make(chan struct{}, *sweepWidth), tally: map[string]int{}}
	for round := range *sweepRounds {
		var scenarios sync.WaitGroup
		for i, job := range sweepJobs {
			// With each round, a job gets the next kind of source and of target.
			seed := uint64(i + 25*round)
			scenarios.Go(func() {
				t.Run(fmt.Sprint(job.name, "-", round), func(t *testing.T) {
					sc := &scenario{
						seed: seed, random: rand.New(rand.NewPCG(seed, 2)), inputs: realPath(t, t.TempDir()), layout: job.layout,
						hasJSON: true, checks: copyChecks, pieces: map[digest.Digest]*piece{}, names: map[string]string{}, watcher: watcher,
					}
					if seed%3 != 0 {
						sc.prepare = olderContent
					}
					job.fill(sc, t)
					s.tryFaults(t, sc, sc.runClean(t))
				})
			})
		}
		scenarios.Wait()
	}
	for _, what := range slices.Sorted(maps.Keys(s.tally)) {
		t.Logf("%6d %s", s.tally[what], what)
	}
	if s.tally[missed] > 5+s.tally[tried]/4 {
		t.Error("too many faults have not struck: steps have names that differ from run to run")
	}
}

const (
	tried  = "runs"
	missed = "runs did not come to the step that was to fail"
)

type sweep struct {
	slots chan struct{}
	mu    sync.Mutex
	tally map[string]int
}

func (s *sweep) count(what string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.tally[what]++
}

// runClean learns what the command does without a fault, holds that against the model, and returns its steps.
func (sc *scenario) runClean(t *testing.T) []step {
	tr := sc.newTrial(t, false)
	sc.before = tr.read()
	got, trace := tr.run(sweepFault{})
	got.ok()
	sc.clean, sc.cleanFiles = tr.read(), tr.filesBesideBlobs()
	for f := range sc.clean {
		if hex := hexDigest.FindString(f.name); f.kind == manifestFact || f.kind == blobFact {
			sc.names[hex] = cmp.Or(sc.names[hex], f.kind)
		}
	}
	for i, root := range sc.roots {
		if added := sc.clean.without(sc.before); root.digest == "" {
			sc.roots[i].digest, sc.roots[i].brings = parseTextReport(got.stdout).digest, added.without(added.ofKind(tagFact))
		}
	}
	a := aftermath{tr, got, trace, sc.clean}
	sc.cleanOutput = a.output()
	if wrong := a.wrongWithoutAFault(); len(wrong) > 0 {
		t.Fatal(sc.readable(fmt.Sprintf("without a fault: %s\n%s\n%s%s", sc.args, strings.Join(wrong, "\n"), got.stdout, got.stderr)))
	}
	return trace.steps
}

func (a aftermath) wrongWithoutAFault() []string {
	if a.onlyReads {
		return complain(a.now, "it has written")
	}
	if a.deletes == nil {
		return slices.Concat(a.tagsAreWhole(), a.reportIsTrue(), a.othersArrive())
	}
	wrong := slices.Concat(a.restIsWhole(), a.deletesAreReported())
	if len(a.before.without(a.clean)) == 0 || len(a.reportedAsDeleted()) < len(a.deletes.removes) {
		wrong = append(wrong, "it has not deleted what it should")
	}
	return wrong
}

func (s *sweep) tryFaults(t *testing.T, sc *scenario, steps []step) {
	all := sc.faults(steps)
	t.Logf("%d steps and %d faults in %s", len(steps), len(all), sc.args)
	var runs sync.WaitGroup
	for _, fault := range sc.sample(all) {
		s.slots <- struct{}{}
		runs.Go(func() {
			defer func() { <-s.slots }()
			t.Run(sc.nameOf(fault), func(t *testing.T) { s.try(t, sc, fault) })
		})
	}
	runs.Wait()
}

// lot is a random number that depends only on the seed and the fault, so that a changed command keeps most of its sample.
func (sc *scenario) lot(purpose string, f sweepFault) uint64 {
	sum := sha256.Sum256(fmt.Append(nil, purpose, sc.seed, f.step, f.nth, f.name))
	return binary.BigEndian.Uint64(sum[:])
}

var particulars = regexp.MustCompile(`[0-9a-f]{64}|\d+`)

// sample takes fewer of a read, which has few sorts of step, and of a delete, which runs on many stores. Half of those are other writers.
func (sc *scenario) sample(all []sweepFault) []sweepFault {
	if sc.onlyReads && *sweepRuns > 0 {
		return sc.choose(all, max(1, *sweepRuns/4))
	}
	if sc.deletes == nil || *sweepRuns == 0 {
		return sc.choose(all, *sweepRuns)
	}
	failures := slices.DeleteFunc(slices.Clone(all), func(f sweepFault) bool { return f.job != nil })
	others := slices.DeleteFunc(all, func(f sweepFault) bool { return f.job == nil })
	return append(sc.choose(failures, max(1, *sweepRuns/8)), sc.choose(others, max(1, *sweepRuns/8))...)
}

// choose takes n faults, or all for 0. Each sort of step gets its turn, however rare it is beside the writes of a blob.
func (sc *scenario) choose(all []sweepFault, n int) (chosen []sweepFault) {
	all = slices.DeleteFunc(all, func(f sweepFault) bool { return f.oneIn > 0 && (n > 0 || sc.lot("thin", f)%f.oneIn > 0) })
	if n == 0 {
		return all
	}
	type ticket struct {
		sweepFault
		turn int
		lot  uint64
	}
	var tickets []ticket
	for _, f := range all {
		lot := sc.lot("turn", f)
		if f.lasting || f.kills { // most other faults are over after one retry
			lot /= 3
		}
		tickets = append(tickets, ticket{f, 0, lot})
	}
	inOrder := func(a, b ticket) int { return cmp.Or(a.turn-b.turn, cmp.Compare(a.lot, b.lot)) }
	slices.SortFunc(tickets, inOrder)
	turns := map[string]int{}
	for i, f := range tickets {
		sort := particulars.ReplaceAllString(f.String(), "")
		if f.side == "file" {
			sort = f.verb
		}
		turns[sort]++
		tickets[i].turn, tickets[i].lot = turns[sort], sc.lot("within a turn", f.sweepFault)
	}
	slices.SortFunc(tickets, inOrder)
	for _, f := range tickets[:min(n, len(tickets))] {
		chosen = append(chosen, f.sweepFault)
	}
	return chosen
}

func (s *sweep) try(t *testing.T, sc *scenario, fault sweepFault) {
	tr := sc.newTrial(t, sc.lot("format", fault)%2 == 0)
	got, trace := tr.run(fault)
	a := aftermath{tr, got, trace, tr.read()}
	s.count(tried)
	if trace.struck == 0 {
		s.count(missed)
	}
	checks := sc.checks
	if fault.job != nil {
		checks = writerChecks
	}
	for _, c := range checks {
		if wrong := c.check(a); len(wrong) > 0 {
			s.count("runs failed check " + c.name)
			t.Errorf("check %s: %.1500s", c.name, sc.readable(strings.Join(wrong, "\n")))
		}
	}
	if t.Failed() {
		s.count("runs failed")
		t.Logf("affix %s\nexited %d\nstdout: %.1500s\nstderr: %.1500s", strings.Join(sc.args, " "), got.code, sc.readable(got.stdout), sc.readable(got.stderr))
		t.Logf("to run it again: go test ./test/e2e -run '^%s$' -sweep-runs 0 -sweep-rounds %d -sweep-binary %s",
			strings.ReplaceAll(t.Name(), "/", "$/^"), *sweepRounds, *sweepBinary)
	}
}
