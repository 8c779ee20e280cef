// Package imagelist reads the names of images from plain lists, tables, JSON and YAML. It does not judge the names.
package imagelist

import (
	"fmt"
	"regexp"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/affix-oci/affix/internal/textfile"
)

// Origin says what sort of text an entry stands in.
type Origin int

// The origins.
const (
	// Listed is a word of a plain list, or an item of a list that is a whole document.
	Listed Origin = iota
	// InField is the value of a field such as image, in JSON or YAML.
	InField
	// Incidental may name an image, and need not: a word behind a #, or a digest in another field.
	Incidental
)

// Entry is a word that may name an image.
type Entry struct {
	Text   string
	Line   int
	Origin Origin
}

// Read returns the entries of a list, in any encoding that editors and shells save.
func Read(data []byte) ([]Entry, error) {
	text, err := textfile.Decode(data)
	if err != nil {
		return nil, err
	}
	if entries, ok := readTable(string(text)); ok {
		return entries, nil
	}
	if entries, ok := readImageLines(string(text)); ok {
		return entries, nil
	}
	if startsAsYAML.Match(text) {
		return readYAML(text)
	}
	return readWords(string(text))
}

// separators part the words of a list. cmd.exe leaves the quotes of a kubectl path in the output, and cat the byte order mark of a second file.
const separators = "\"',#\ufeff"

var startsAsJSON = regexp.MustCompile(`^(\{\s*["}]|\[\s*["{\]])`)

// readWords reads a plain list. kubectl prints JSON among the words for some paths, such as an image volume.
func readWords(text string) (entries []Entry, _ error) {
	line, origin, startsLine := 1, Listed, true
	for text != "" {
		first, size := utf8.DecodeRuneInString(text)
		switch {
		case first == '\n' || first == '\r':
			origin, startsLine = Listed, true
		case first == '#':
			if origin = Incidental; startsLine {
				size = commentLength(text)
			}
			startsLine = false
		case isSeparator(first):
		case origin == Listed && startsAsJSON.MatchString(text):
			found, length, err := readJSON(text, line)
			if err != nil {
				return nil, fmt.Errorf("line %d: the JSON is not valid, or is cut short: %w", line, err)
			}
			entries, size, startsLine = append(entries, found...), length, false
		default:
			size, startsLine = wordLength(text), false
			entries = append(entries, Entry{text[:size], line, origin})
		}
		line, text = line+strings.Count(text[:size], "\n"), text[size:]
	}
	return entries, nil
}

// commentLength returns how much is surely a comment, of a line that starts with #.
// Without a space after it, that is one word: the list may start with a placeholder such as #{image}#.
func commentLength(text string) int {
	word := lengthUntil(text, unicode.IsSpace)
	if strings.Trim(text[:word], "#") != "" {
		return word
	}
	return lengthUntil(text, func(c rune) bool { return c == '\n' || c == '\r' })
}

// wordLength also ends a word where JSON starts.
func wordLength(text string) int {
	length := lengthUntil(text, isSeparator)
	if length > 1 && startsAsJSON.MatchString(text[length-1:]) {
		return length - 1
	}
	return length
}

func isSeparator(c rune) bool { return unicode.IsSpace(c) || strings.ContainsRune(separators, c) }

func lengthUntil(text string, isEnd func(rune) bool) int {
	if end := strings.IndexFunc(text, isEnd); end >= 0 {
		return end
	}
	return len(text)
}
