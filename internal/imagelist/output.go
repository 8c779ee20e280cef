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
	imageLine = regexp.MustCompile(`(?i)^\s*(?:[^\s:]+:(?:\d+:)?)?[\s-]*"?[\w.-]*image(?: ?ID)?"?:(?:\s+(?:\{\}?|["']?([^\s"',{]*)["']?))?,?\s*(#.*)?$`)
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

// readTable reads tables with a column of images. The words of other columns count as incidental.
// A line that is no row is read as a plain list, so that the message of a failed command does not pass.
func readTable(text string) (entries []Entry, ok bool) {
	var headers map[int]string
	for i, line := range linesOf(text) {
		cells := cellsOf(line)
		if tableHeader.MatchString(line) {
			headers = cells
			continue
		}
		if headers == nil {
			return nil, false
		}
		starts := slices.Sorted(maps.Keys(cells))
		holdsImages := func(start int) bool { return imageColumn.MatchString(headers[start]) }
		for _, start := range starts {
			origin := Listed
			if !holdsImages(start) && slices.ContainsFunc(starts, holdsImages) {
				origin = Incidental
			}
			for word := range strings.FieldsFuncSeq(cells[start], isSeparator) {
				entries = append(entries, Entry{word, i + 1, origin})
			}
		}
	}
	return entries, true
}

// readImageLines reads a text of which every line is a field such as image or sidecarImage.
func readImageLines(text string) (entries []Entry, ok bool) {
	for i, line := range linesOf(text) {
		matches := imageLine.FindStringSubmatch(line)
		if strings.TrimSpace(line) != "" && matches == nil {
			return nil, false
		}
		if matches != nil && matches[1] != "" {
			entries = append(entries, Entry{matches[1], i + 1, InField})
		}
	}
	return entries, len(entries) > 0
}
