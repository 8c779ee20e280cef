//go:build linux

package main

import (
	"cmp"
	"fmt"
	"strconv"
	"strings"
)

// goal is what affix aims at in one work. What is left out is not judged.
type goal struct {
	// ratio is the time of peer over affix's. Without a peer, the one with the fastest defaults counts.
	ratio float64
	peer  string
	// tunedRatio is that for tuned oras.
	tunedRatio float64
	// connections and manifestGETs are the most that affix may use.
	connections, manifestGETs *int
}

func printHeading(table string) {
	fmt.Printf("\n| Work, %s | Program | Median | Requests | Connections | Manifest GETs | Peak memory | Time against affix |\n", table)
	fmt.Println("|---|---|--:|--:|--:|--:|--:|---|")
}

func printRows(w work, results map[string]result) {
	peer := cmp.Or(w.goal.peer, fastestPeer(results))
	for _, name := range sortedNames(results) {
		r := results[name]
		var title, verdict string
		var most goal
		switch got := ratio(r, results[affix]); name {
		case affix:
			title, most = w.name, w.goal
		case peer:
			verdict = judgeRatio(got, w.goal.ratio)
		case tuned:
			verdict = judgeRatio(got, w.goal.tunedRatio)
		default:
			verdict = judgeRatio(got, 0)
		}
		fmt.Printf("| %s | %s | %.2f s | %d | %s | %s | %d MiB | %s |\n", title, name, r.time.Seconds(), r.Requests,
			judgeCount(r.Connections, most.connections), judgeCount(r.ManifestGETs, most.manifestGETs), r.memory>>20, strings.TrimSpace(verdict+" "+r.note))
	}
}

func fastestPeer(results map[string]result) (fastest string) {
	for name, r := range results {
		if name != affix && name != tuned && (fastest == "" || r.time < results[fastest].time) {
			fastest = name
		}
	}
	return fastest
}

func judgeRatio(got, least float64) string {
	if least == 0 {
		return fmt.Sprintf("%.2fx", got)
	}
	return fmt.Sprintf("**%.2fx**, target %gx %s", got, least, outcome(got >= least))
}

func judgeCount(got int, most *int) string {
	if most == nil {
		return strconv.Itoa(got)
	}
	return fmt.Sprintf("**%d**, at most %d %s", got, *most, outcome(got <= *most))
}

func outcome(met bool) string {
	if met {
		return "met"
	}
	return "**missed**"
}
