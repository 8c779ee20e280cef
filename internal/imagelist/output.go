package imagelist

import (
	"maps"
	"regexp"
	"slices"
	"strings"
	"unicode/utf8"
)

var (
	// tableHeader matches the first line of docker ps, docker images, crictl and kubectl get.
	tableHeader = regexp.MustCompile(`^[A-Z_()/ -]*\bIMAGES?\b[A-Z_()/ -]*$`)
	cell        = regexp.MustCompile(`\S+( \S+)*`)
	imageColumn = regexp.MustCompile(`^(IMAGES?|IMAGE ID|ID|TAG|DIGEST)$`)
	// imageLine matches what grep prints of a field named image, with or without the file's name.
	imageLine = regexp.MustCompile(`(?i)^(?:[^\s:]+:(?:\d+:)?)?[\s-]*"?image(?: ?ID)?"?:\s+["']?([^\s"',]+)["']?,?\s*(#.*)?$`)
)

func linesOf(text string) []string {
	return strings.Split(strings.ReplaceAll(text, "\r\n", "\n"), "\n")
}

// cellsOf returns the cells of a line, by the column of the terminal in which each starts.
func cellsOf(line string) map[int]string {
	cells := map[int]string{}
	for _, at := range cell.FindAllStringIndex(line, -1) {
		cells[utf8.RuneCountInString(line[:at[0]])] = line[at[0]:at[1]]
	}
	return cells
}

// readTable reads a table with a column of images. Every other word counts as incidental, in case a row is out of line.
func readTable(text string) (entries []Entry, ok bool) {
	lines := linesOf(text)
	headers := cellsOf(lines[0])
	if !tableHeader.MatchString(lines[0]) {
		return nil, false
	}
	for i, line := range lines[1:] {
		cells := cellsOf(line)
		for _, start := range slices.Sorted(maps.Keys(cells)) {
			origin := Incidental
			if imageColumn.MatchString(headers[start]) {
				origin, ok = InField, true
			}
			for word := range strings.FieldsFuncSeq(cells[start], isSeparator) {
				entries = append(entries, Entry{word, i + 2, origin})
			}
		}
	}
	return entries, ok || len(entries) == 0
}

// readImageLines reads a text of which every line is a field named image.
func readImageLines(text string) (entries []Entry, ok bool) {
	for i, line := range linesOf(text) {
		matches := imageLine.FindStringSubmatch(line)
		if strings.TrimSpace(line) != "" && matches == nil {
			return nil, false
		}
		if matches != nil {
			entries = append(entries, Entry{matches[1], i + 1, InField})
		}
	}
	return entries, len(entries) > 0
}
