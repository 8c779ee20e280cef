package sbom

import (
	"bytes"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"strings"

	"golang.org/x/text/encoding/charmap"
)

// maxToken bounds one piece of text or markup, which encoding/xml holds whole.
const maxToken = 16 << 20

var errLongToken = fmt.Errorf("a piece of its XML is longer than the limit of %d MiB", maxToken>>20)

type xmlReader struct {
	*collector
	decoder *xml.Decoder
	token   *limited
	depth   int
	// start is the element that was opened last.
	start xml.StartElement
}

// readXML reads CycloneDX, and passes over any other XML.
func (c *collector) readXML(in io.Reader) error {
	x := &xmlReader{collector: c, token: &limited{in, maxToken, errLongToken}}
	x.decoder = xml.NewDecoder(x.token)
	// UTF-16 is decoded already. In a legacy code page, names and versions are ASCII all the same.
	x.decoder.CharsetReader = func(label string, r io.Reader) (io.Reader, error) {
		if strings.HasPrefix(strings.ToLower(label), "utf") {
			return r, nil
		}
		return charmap.Windows1252.NewDecoder().Reader(r), nil
	}
	_, err := x.children(func(root xml.Name) error {
		if root.Local != "bom" || !strings.Contains(root.Space, "cyclonedx.org") {
			return io.EOF
		}
		c.isSBOM = true
		return x.within(x.bom)
	})
	if errors.Is(err, io.EOF) {
		return nil
	}
	return fmt.Errorf("it cannot be read as XML: %w", err)
}

// children calls visit for each element in the open one, which has to read that element. It returns the text between them, as far as that fits maxValue.
func (x *xmlReader) children(visit func(xml.Name) error) (string, error) {
	if x.depth++; x.depth > 2*maxNesting {
		return "", errTooDeep
	}
	defer func() { x.depth-- }()
	var text []byte
	for {
		x.token.left = maxToken
		token, err := x.decoder.Token()
		switch token := token.(type) {
		case xml.StartElement:
			token.Name.Local = strings.ToLower(token.Name.Local)
			x.start = token
			err = visit(token.Name)
		case xml.CharData:
			if len(text) <= maxValue {
				text = append(text, bytes.TrimSpace(token)...)
			}
		case xml.EndElement:
			return string(text), nil
		}
		if err != nil {
			return "", err
		}
	}
}

func (x *xmlReader) within(visit func(xml.Name) error) error {
	_, err := x.children(visit)
	return err
}

// attribute returns one of the element that was opened last.
func (x *xmlReader) attribute(name string) string {
	for _, attribute := range x.start.Attr {
		if strings.EqualFold(attribute.Name.Local, name) {
			return attribute.Value
		}
	}
	return ""
}

func (x *xmlReader) skip(xml.Name) error { return x.within(x.skip) }

func (x *xmlReader) bom(name xml.Name) error {
	switch name.Local {
	case "components":
		return x.components(false)
	case "metadata":
		return x.components(true)
	case "vulnerabilities":
		return x.within(func(name xml.Name) error {
			x.hasVulnerabilities = true
			return x.skip(name)
		})
	}
	return x.skip(name)
}

func (x *xmlReader) pedigree(name xml.Name) error {
	if !isAncestry(name.Local) {
		return x.skip(name)
	}
	return x.asAncestors(func() error { return x.components(false) })
}

func (x *xmlReader) components(isSubject bool) error {
	return x.within(func(name xml.Name) error {
		if name.Local != "component" {
			return x.skip(name)
		}
		e := entry{class: x.attribute("type")}
		err := x.within(func(field xml.Name) (err error) {
			switch place := e.place(field.Local); {
			case field.Space != name.Space: // an extension
			case field.Local == "components":
				return x.components(false)
			case field.Local == "pedigree":
				return x.within(x.pedigree)
			case field.Local == "properties":
				return x.within(func(xml.Name) error {
					key := x.attribute("name")
					text, err := x.children(x.skip)
					e.noteSource(key, text)
					return err
				})
			case place != nil:
				if *place, err = x.children(x.skip); len(*place) > maxValue {
					return errLongValue
				}
				return err
			}
			return x.skip(field)
		})
		if err != nil {
			return err
		}
		return x.addComponent(e, isSubject)
	})
}
