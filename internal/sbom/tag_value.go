package sbom

import (
	"bufio"
	"bytes"
	"errors"
	"io"
	"strings"
)

// readTagValue reads SPDX 2 as lines of "Tag: value", and passes over any other text.
func (c *collector) readTagValue(in *bufio.Reader) error {
	var open entry
	inPackage, inText := false, false
	for {
		line, closesText, err := readLine(in)
		if err != nil && !errors.Is(err, io.EOF) {
			return err
		}
		tag, value, _ := strings.Cut(line, ":")
		if tag, value = strings.TrimSpace(tag), strings.TrimSpace(value); inText || strings.HasPrefix(tag, "#") {
			tag, inText = "", inText && !closesText
		} else if text, opens := strings.CutPrefix(value, "<text>"); opens {
			value, inText = strings.TrimSuffix(text, "</text>"), !closesText
		}
		switch tag {
		case "SPDXVersion":
			c.isSBOM = strings.HasPrefix(value, "SPDX-")
		case "PackageName":
			if err := c.add(open); err != nil {
				return err
			}
			open, inPackage = entry{name: value}, true
		case "FileName", "SnippetSPDXID":
			inPackage = false
		case "Relationship":
			if words := strings.Fields(value); len(words) == 3 {
				c.relate(words[0], words[1], words[2])
			}
		default:
			if inPackage {
				open.setTag(tag, value)
			}
		}
		switch {
		case max(len(open.name), len(open.version), len(open.purl)) > maxValue:
			return errLongValue
		case err == nil:
		case inText && c.isSBOM:
			return errors.New("a <text> is not closed, so it may hide the rest")
		default:
			return c.add(open)
		}
	}
}

func (e *entry) setTag(tag, value string) {
	switch tag {
	case "SPDXID":
		e.id = value
	case "PackageVersion":
		e.version = value
	case "PrimaryPackagePurpose":
		e.purpose = value
	case "PackageSourceInfo":
		e.noteSource(tag, value)
	case "ExternalRef":
		if words := strings.Fields(value); len(words) == 3 {
			e.offerPURL(words[2])
		}
	}
}

// readLine returns the start of a line, and whether the line has the end of a text.
func readLine(in *bufio.Reader) (start string, closesText bool, err error) {
	const end = "</text>"
	var line []byte
	for err = bufio.ErrBufferFull; errors.Is(err, bufio.ErrBufferFull); {
		var piece []byte
		piece, err = in.ReadSlice('\n')
		line = append(line, piece...)
		closesText = closesText || bytes.Contains(line[max(0, len(line)-len(piece)-len(end)):], []byte(end))
		if kept := 2 * maxValue; len(line) > kept+len(end) {
			line = append(line[:kept], line[len(line)-len(end):]...)
		}
	}
	return string(line), closesText, err
}
