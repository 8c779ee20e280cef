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
		if tag == "SPDXVersion" { // only its case tells this format from YAML
			c.isSBOM = strings.HasPrefix(value, "SPDX-")
		}
		switch tag = strings.ToLower(tag); tag {
		case "packagename":
			if err := c.add(open); err != nil {
				return err
			}
			open, inPackage = entry{name: value}, true
		case "filename", "snippetspdxid":
			inPackage = false
		case "relationship":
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
	case "spdxid":
		e.id = value
	case "packageversion":
		e.version = value
	case "primarypackagepurpose":
		e.purpose = value
	case "packagesourceinfo":
		e.noteSource(tag, value)
	case "externalref":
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
