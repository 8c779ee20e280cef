package imagelist

import (
	"fmt"
	"slices"
	"strings"

	"github.com/affix-oci/affix/internal/textfile"
)

// Exact is a list that is read for copying. Read takes whatever may be an image, which is right for a list that protects.
// Here, a word that is no image would fail the copy.
type Exact struct {
	// Images holds the lines of a plain list, or the images that containers and volumes run.
	Images []Entry
	// Doubts holds a sentence for each place that may stand for an image, and is not taken.
	Doubts []Entry
}

// ReadExact reads the same kinds of text as Read.
func ReadExact(data []byte) (Exact, error) {
	decoded, err := textfile.Decode(data)
	if err != nil {
		return Exact{}, err
	}
	// Files that were joined with cat have byte-order marks in the middle.
	text := strings.NewReplacer("\r\n", "\n", "\r", "\n", "\ufeff", "").Replace(string(decoded))
	if entries, ok := readTable(text); ok {
		return Exact{Images: slices.DeleteFunc(entries, func(e Entry) bool { return e.Origin == Incidental })}, nil
	}
	if entries, ok := readImageLines(text); ok {
		return Exact{Images: entries}, nil
	}
	var w workloads
	switch {
	case startsAsJSON.MatchString(strings.TrimSpace(text)):
		err = eachJSON(text, w.document)
	case startsAsYAML.MatchString(text):
		err = eachYAML([]byte(text), w.document)
	default:
		return Exact{Images: readLines(text)}, nil
	}
	if before, _, isTemplate := strings.Cut(text, "{{"); err != nil && isTemplate {
		err = fmt.Errorf("%w; line %d has {{, so it may be a template that is not rendered", err, 1+strings.Count(before, "\n"))
	}
	return w.result(), err
}

func readLines(text string) (entries []Entry) {
	for i, line := range strings.Split(text, "\n") {
		line, _, _ = strings.Cut(line, "#")
		if line = strings.TrimSpace(line); line != "" {
			entries = append(entries, Entry{line, i + 1, Listed})
		}
	}
	return entries
}
