//go:build linux

package main

import (
	"fmt"
	"log"
	"os"
	"slices"
	"strings"
)

// page is the Markdown file that holds the published tables, or empty for none.
type page string

// publish prints the rows of one work, and puts them into the page at once, so that a run can be stopped at any time.
func (p page) publish(table, work, rows string) {
	fmt.Print(rows)
	if p == "" {
		return
	}
	text, err := os.ReadFile(string(p))
	if err != nil {
		log.Fatal(err)
	}
	updated, found := replaceRows(string(text), table, work, rows)
	if !found {
		log.Printf("%s has no table that starts with \"| Work, %s |\"", p, table)
	} else if err := os.WriteFile(string(p), []byte(updated), 0o644); err != nil {
		log.Fatal(err)
	}
}

// replaceRows puts rows in place of those of the work, or else at the end of the table.
func replaceRows(text, table, work, rows string) (updated string, found bool) {
	lines := strings.SplitAfter(text, "\n")
	at := slices.IndexFunc(lines, func(line string) bool { return strings.HasPrefix(line, "| Work, "+table+" |") })
	if at < 0 {
		return text, false
	}
	starts := func(i int, prefix string) bool { return i < len(lines) && strings.HasPrefix(lines[i], prefix) }
	for starts(at, "|") && !starts(at, "| "+work+" |") {
		at++
	}
	end := at
	// The rows of the peers follow, with an empty first cell.
	for starts(end, "| "+work+" |") || starts(end, "|  |") {
		end++
	}
	return strings.Join(slices.Replace(lines, at, end, rows), ""), true
}
