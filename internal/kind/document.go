package kind

import (
	"bufio"
	"encoding/xml"
	"io"
	"regexp"
	"slices"
	"strings"

	"github.com/affix-oci/affix/internal/statement"
)

// document holds the few fields of a file that show its format. Paths that
// are not from JSON start with "xml:", "yaml:" or "tag:" (SPDX tag-value).
type document struct{ statement.Document }

func newDocument() document { return document{statement.NewDocument()} }

func (d document) has(path string) bool {
	_, found := d.Fields[path]
	return found
}

func (d document) starts(path, prefix string) bool { return strings.HasPrefix(d.Fields[path], prefix) }

func (d document) hasContext(prefix string) bool {
	return slices.ContainsFunc(d.Contexts, func(context string) bool { return strings.HasPrefix(context, prefix) })
}

func (d document) isCycloneDX() bool { return d.starts("bomFormat", "CycloneDX") }

func (d document) isCycloneDXXML() bool {
	return d.starts("xml:bom", "http://cyclonedx.org/schema/bom/")
}

// onlyVulnerabilities reports whether the CycloneDX document whose paths start with prefix is a VEX
// document. Scanners write both lists, empty, into the SBOM of an image without packages.
func (d document) onlyVulnerabilities(prefix string) bool {
	if d.has(prefix+"components[]") || d.has(prefix+"services[]") {
		return false
	}
	return d.has(prefix+"vulnerabilities[]") || d.has(prefix+"vulnerabilities") && !d.has(prefix+"components")
}

// xmlFields is jsonFields for XML. The elements two levels below the root count as the items of a list.
var xmlFields = statement.WithParents(
	"xml:bom.components[]", "xml:bom.services[]", "xml:bom.vulnerabilities[]",
	"xml:Document.spdxVersion", "xml:RDF",
)

// readXML gives each field the namespace of its element as a value. It stops at the first error.
func readXML(r io.Reader) document {
	decoder := xml.NewDecoder(r)
	// The text is decoded already, or its element names are ASCII in any case.
	decoder.CharsetReader = func(_ string, r io.Reader) (io.Reader, error) { return r, nil }
	d := newDocument()
	var open []string // the path of each open element, or "" if it is of no interest
	for {
		token, err := decoder.Token()
		if err != nil {
			return d
		}
		switch element := token.(type) {
		case xml.EndElement:
			open = open[:len(open)-1]
		case xml.StartElement:
			var path string
			switch len(open) {
			case 0:
				path = "xml:" + element.Name.Local
			case 1:
				path = open[0] + "." + element.Name.Local
			case 2:
				path = open[1] + "[]"
			}
			switch {
			case xmlFields[path]:
				d.Set(path, element.Name.Space)
			case len(open) == 0:
				return d
			case element.Name == xml.Name{Space: "http://spdx.org/rdf/terms#", Local: "SpdxDocument"}:
				d.Set(open[0]+".SpdxDocument", "") // RDF may nest it at any depth
				return d
			}
			open = append(open, path)
		}
	}
}

var (
	tagLine = regexp.MustCompile(`^\s*(\w+)\s*:\s*(.*)$`)
	// A line of YAML is a key, or else is indented, an item of a list, a directive or a separator.
	yamlKey   = regexp.MustCompile(`^["']?([\w$@-]+)["']?\s*:(?:\s+["']?(.*))?$`)
	yamlOther = regexp.MustCompile(`^[\s%-]`)
)

// readLines looks for the version of SPDX in tag-value or YAML. It stops once the
// text can be neither, so prose that quotes such a line is not taken for an SBOM.
func readLines(r *bufio.Reader) document {
	d := newDocument()
	for maybeTags, maybeYAML := true, true; (maybeTags || maybeYAML) && len(d.Fields) == 0; {
		line, more := readLine(r)
		if text := strings.TrimSpace(line); text != "" && text[0] != '#' {
			tag, key := tagLine.FindStringSubmatch(line), yamlKey.FindStringSubmatch(line)
			maybeTags = maybeTags && tag != nil
			maybeYAML = maybeYAML && (key != nil || yamlOther.MatchString(line))
			if maybeTags && tag[1] == "SPDXVersion" {
				d.Set("tag:SPDXVersion", tag[2])
			}
			if maybeYAML && key != nil && key[1] == "spdxVersion" {
				d.Set("yaml:spdxVersion", key[2])
			}
		}
		if !more {
			break
		}
	}
	return d
}

// readLine returns the start of the next line. A NUL ends the text, since the file is then binary.
func readLine(r *bufio.Reader) (start string, more bool) {
	var line []byte
	for {
		c, err := r.ReadByte()
		switch {
		case err != nil || c == 0:
			return string(line), false
		case c == '\n' || c == '\r':
			return string(line), true
		case len(line) < statement.MaxValue:
			line = append(line, c)
		}
	}
}
