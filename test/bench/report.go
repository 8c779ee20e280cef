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
	// floor says that ratio is not to be improved, only kept.
	floor bool
	// tunedRatio is that for tuned oras.
	tunedRatio float64
	// requests, connections and manifestGETs are the most that affix may use.
	requests, connections, manifestGETs *int
}

func heading(table string) string {
	return "| Work, " + table + " | Program | Median | Requests | Connections | Manifest GETs | Peak memory | Time against affix |\n" +
		"|---|---|--:|--:|--:|--:|--:|---|\n"
}

const (
	scaledTable   = "at ten times the size"
	scaledHeading = "| Work, " + scaledTable + " | Time | Time against the plain size | CPU time against it | Peak memory |\n|---|--:|--:|--:|--:|\n"
)

func scaledRow(w work, scaled, plain result) string {
	return fmt.Sprintf("| %s | %.2f s | %.1fx | %.1fx | %d MiB |\n",
		w.name, scaled.time.Seconds(), ratio(scaled, plain), scaled.cpu.Seconds()/plain.cpu.Seconds(), scaled.memory>>20)
}

func rows(w work, results map[string]result) (text string) {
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
			if w.goal.floor {
				verdict = strings.Replace(verdict, "target", "floor", 1)
			}
		case tuned:
			verdict = judgeRatio(got, w.goal.tunedRatio)
		default:
			verdict = judgeRatio(got, 0)
		}
		text += fmt.Sprintf("| %s | %s | %.2f s | %s | %s | %s | %d MiB | %s |\n", title, name, r.time.Seconds(), judgeCount(r.Requests, most.requests),
			judgeCount(r.Connections, most.connections), judgeCount(r.ManifestGETs, most.manifestGETs), r.memory>>20, strings.TrimSpace(verdict+" "+r.note))
	}
	return text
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
