//go:build linux

// Command bench runs affix beside oras, regctl and crane on loopback registries,
// checks every result, and prints Markdown tables. The programs, and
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
	"time"

	"github.com/affix-oci/affix/test/rig"
)

const (
	affix = "affix"
	tuned = "oras --concurrency 32"
	// tunedRegsync has parallel: 8 and reqConcurrent: 32.
	tunedRegsync = "regsync, tuned"
)

// work is one row of the comparison.
type work struct {
	name string
	goal goal
	// prepare makes what all trials share. It returns, for each program that can
	// do the job, how to set up one trial.
	prepare func(shared *scope, scale int) map[string]setUp
	// scales says that the work can be made ten times as large.
	scales bool
}

// runOnceAbove is the time from which a peer's one run will do: noise is small beside it.
const runOnceAbove = 10 * time.Second

type setUp func(s *scope) trial

type result struct {
	time, cpu time.Duration
	rig.Traffic
	memory int64
	note   string
}

func main() {
	if len(os.Args) > 1 && os.Args[1] == measureCommand {
		measure(os.Args[2:])
		return
	}
	log.SetFlags(0)
	runs := flag.Int("runs", 3, "trials of each program; the median is shown")
	only := flag.String("only", "", "run only the works whose \"table: name\" matches")
	peers := flag.Bool("peers", true, "run the other programs too")
	scaling := flag.Bool("scaling", true, "also run affix once at ten times the size")
	update := flag.String("update", "", "put each result in place of its old rows in this Markdown `file`")
	flag.Parse()
	pattern, err := regexp.Compile(*only)
	if err != nil {
		log.Fatal(err)
	}
	page := page(*update)
	defer whole.close()

	var larger []work
	plain := map[string]result{}
	for _, table := range tables {
		works := slices.DeleteFunc(slices.Clone(table.works), func(w work) bool { return !pattern.MatchString(table.name + ": " + w.name) })
		if len(works) > 0 {
			fmt.Print("\n", heading(table.name))
		}
		for _, w := range works {
			results := compare(w, 1, *runs, *peers)
			plain[w.name] = results[affix]
			if *peers {
				page.publish(table.name, w.name, rows(w, results))
			} else {
				fmt.Print(rows(w, results)) // the page keeps its comparison
			}
			if w.scales && *scaling {
				larger = append(larger, w)
			}
		}
	}
	if len(larger) > 0 {
		fmt.Print("\n", scaledHeading)
	}
	for _, w := range larger {
		page.publish(scaledTable, w.name, scaledRow(w, compare(w, 10, 1, false)[affix], plain[w.name]))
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
			if slow := len(trials[name]) > 0 && trials[name][0].time > runOnceAbove; name == affix || peers && !slow {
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
