//go:build linux

// Command bench runs affix beside oras, regctl and crane on loopback registries,
// checks every result, and prints a Markdown table. The programs, and
// distribution 3 as registry, must be on the PATH.
package main

import (
	"cmp"
	"flag"
	"fmt"
	"log"
	"os"
	"regexp"
	"slices"
	"strings"
	"time"
)

const (
	affix = "affix"
	tuned = "oras --concurrency 32"
)

// work is one row of the comparison.
type work struct {
	name string
	// target is the ratio aimed at against the fastest peer's defaults, and
	// tunedTarget that against tuned oras.
	target, tunedTarget float64
	// prepare makes what all trials share. It returns, for each program that can
	// do the job, how to set up one trial.
	prepare func(shared *scope, scale int) map[string]setUp
	// scales says that the work can be made ten times as large.
	scales bool
}

type setUp func(s *scope) trial

type result struct {
	time, cpu time.Duration
	requests  int
	memory    int64
	note      string
}

func main() {
	if len(os.Args) > 1 && os.Args[1] == measureCommand {
		measure(os.Args[2:])
		return
	}
	log.SetFlags(0)
	runs := flag.Int("runs", 3, "trials of each program; the median is shown")
	only := flag.String("only", "", "run only the works whose name matches")
	peers := flag.Bool("peers", true, "run the other programs too")
	scaling := flag.Bool("scaling", true, "also run affix once at ten times the size")
	flag.Parse()
	chosen := slices.DeleteFunc(slices.Clone(works), func(w work) bool { return !regexp.MustCompile(*only).MatchString(w.name) })

	fmt.Println("| Work | Program | Median | Requests | Peak memory | Time against affix |\n|---|---|--:|--:|--:|---|")
	base := map[string]result{}
	for _, w := range chosen {
		results := compare(w, 1, *runs, *peers)
		base[w.name] = results[affix]
		printRows(w, results)
	}
	if !*scaling {
		return
	}
	fmt.Println("\n| Work, at ten times the size | Median | Time against the plain size | CPU time against it | Peak memory |\n|---|--:|--:|--:|--:|")
	for _, w := range chosen {
		if w.scales {
			r := compare(w, 10, 1, false)[affix]
			fmt.Printf("| %s | %.2f s | %.1fx | %.1fx | %d MiB |\n", w.name, r.time.Seconds(), ratio(r, base[w.name]), r.cpu.Seconds()/base[w.name].cpu.Seconds(), r.memory>>20)
		}
	}
}

// compare lets the programs take turns, so that a slow spell of the machine hits all alike.
func compare(w work, scale, runs int, peers bool) map[string]result {
	shared := &scope{}
	defer shared.close()
	programs := w.prepare(shared, scale)
	trials := map[string][]result{}
	for range runs {
		for _, name := range sortedNames(programs) {
			if peers || name == affix {
				trials[name] = append(trials[name], run(shared, programs[name]))
			}
		}
	}
	medians := map[string]result{}
	for name, results := range trials {
		slices.SortFunc(results, func(a, b result) int { return cmp.Compare(a.time, b.time) })
		median := results[len(results)/2]
		median.memory = slices.MaxFunc(results, func(a, b result) int { return cmp.Compare(a.memory, b.memory) }).memory
		medians[name] = median
	}
	return medians
}

func sortedNames[T any](byName map[string]T) (names []string) {
	for name := range byName {
		names = append(names, name)
	}
	slices.Sort(names) // affix comes first
	return names
}

func ratio(a, b result) float64 { return a.time.Seconds() / b.time.Seconds() }

func printRows(w work, results map[string]result) {
	names := sortedNames(results)
	fastest := ""
	for _, name := range names {
		if name != affix && name != tuned && (fastest == "" || results[name].time < results[fastest].time) {
			fastest = name
		}
	}
	for _, name := range names {
		r := results[name]
		title, verdict := "", fmt.Sprintf("%.2fx", ratio(r, results[affix]))
		switch name {
		case affix:
			title, verdict = w.name, ""
		case fastest:
			verdict = judge(ratio(r, results[affix]), w.target)
		case tuned:
			if w.tunedTarget > 0 {
				verdict = judge(ratio(r, results[affix]), w.tunedTarget)
			}
		}
		fmt.Printf("| %s | %s | %.2f s | %d | %d MiB | %s |\n", title, name, r.time.Seconds(), r.requests, r.memory>>20, strings.TrimSpace(verdict+" "+r.note))
	}
}

func judge(got, target float64) string {
	if got < target {
		return fmt.Sprintf("**%.2fx**, target %gx **missed**", got, target)
	}
	return fmt.Sprintf("**%.2fx**, target %gx met", got, target)
}
