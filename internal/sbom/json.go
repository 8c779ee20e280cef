package sbom

import (
	"bufio"
	"fmt"
	"io"
	"strings"

	"github.com/affix-oci/affix/internal/jsonstream"
	"github.com/affix-oci/affix/internal/statement"
)

// readJSON passes over the documents that are no SBOMs, such as provenance on another line.
func readJSON(in io.Reader, keep func(Package) bool) (documents []Document, _ error) {
	for r := jsonstream.NewReader(in); !r.AtEnd(); {
		c := &collector{keep: keep}
		s, err := statement.Open(r, statement.Visitor{Predicate: c.predicate, Field: c.field})
		if err != nil {
			return nil, fmt.Errorf("it cannot be read as JSON: %w", err)
		}
		if c.isSBOM {
			d := c.document()
			d.Statement = s
			documents = append(documents, d)
		}
	}
	return documents, nil
}

// predicate also takes an SBOM as one string, which is how cosign attests the formats that are not JSON.
func (c *collector) predicate(r *jsonstream.Reader) error {
	if !r.Starts('"') {
		return object(r, func(name string) error { return c.field(r, name) })
	}
	return r.Text(func(text io.Reader) error {
		in := bufio.NewReader(text)
		if firstByte(in) != '{' {
			return c.readText(in)
		}
		if c.inText {
			return nil
		}
		c.inText = true
		return c.predicate(jsonstream.NewReader(in))
	})
}

// field reads one field at the top of a document. The formats differ in their names, so one pass serves them all.
func (c *collector) field(r *jsonstream.Reader, name string) error {
	switch name = strings.ToLower(name); name {
	case "spdxversion", "spdxid", "bomformat", "@context", "$schema", "schema", "descriptor":
		return c.findFormat(r)
	case "packages", "artifacts":
		return list(r, name, func() error { return c.readPackage(r) })
	case "documentdescribes":
		return r.Array(func() error {
			id, err := value(r)
			c.describes(id)
			return err
		})
	case "relationships":
		return r.Array(func() error { return c.readRelationship(r) })
	case "@graph":
		return list(r, name, func() error { return c.readElement(r) })
	case "components":
		return c.readComponents(r, 0)
	case "metadata":
		return object(r, func(name string) error {
			if name == "component" {
				return c.readComponent(r, 0, true)
			}
			return r.Skip()
		})
	case "vulnerabilities":
		return r.Array(func() error {
			c.hasVulnerabilities = true
			return r.Skip()
		})
	case "predicate", "data", "sbom": // early versions of cosign wrap a predicate so, and GitHub its export
		return c.predicate(r)
	}
	return r.Skip()
}

// findFormat looks through a small value for a string that only an SBOM has there.
func (c *collector) findFormat(r *jsonstream.Reader) error {
	switch {
	case r.Starts('['):
		return r.Array(func() error { return c.findFormat(r) })
	case r.Starts('{'):
		return object(r, func(name string) error {
			if name == "name" || name == "url" {
				return c.findFormat(r)
			}
			return r.Skip()
		})
	}
	text, _, err := r.String(maxValue)
	for _, start := range []string{"SPDX-", "SPDXRef-DOCUMENT", "CycloneDX", "https://spdx.org/rdf/3"} {
		c.isSBOM = c.isSBOM || strings.HasPrefix(text, start)
	}
	c.isSBOM = c.isSBOM || text == "syft" || strings.Contains(text, "/anchore/syft/") || strings.Contains(text, "cyclonedx.org/schema/bom")
	return err
}

// object gives the names of fields in lower case. Go and .NET programs write them in any case, and read them so.
func object(r *jsonstream.Reader, member func(name string) error) error {
	return r.Object(func(name string) error { return member(strings.ToLower(name)) })
}

// list is Array for a list of packages. Anything else in its place would pass for an empty one.
func list(r *jsonstream.Reader, name string, item func() error) error {
	if r.Starts('{') {
		return item() // JSON-LD, and converters from XML, write a list of one so
	}
	if r.Starts('"') {
		return fmt.Errorf("%q is not a list", name)
	}
	return r.Array(item)
}

func value(r *jsonstream.Reader) (string, error) {
	text, fits, err := r.Scalar(maxValue)
	if !fits && err == nil {
		err = errLongValue
	}
	return text, err
}

var errLongValue = fmt.Errorf("a name, version or package URL is longer than the limit of %d KiB", maxValue>>10)

// fields reads an object. It stores the values that into has a place for, and hands the other fields to other, which may be nil.
func fields(r *jsonstream.Reader, into func(name string) *string, other func(name string) error) error {
	return r.Object(func(written string) (err error) {
		name := strings.ToLower(written)
		switch place := into(name); {
		case place != nil && *place != "" && written[0] != name[0]: // "Name" does not replace "name"
		case place != nil:
			*place, err = value(r)
			return err
		case other != nil:
			return other(name)
		}
		return r.Skip()
	})
}

// place returns where a field of a package goes, in any of the formats. The name is in lower case.
func (e *entry) place(name string) *string {
	switch name {
	case "spdxid", "@id":
		return &e.id
	case "group":
		return &e.group
	case "name":
		return &e.name
	case "version", "versioninfo", "software_packageversion":
		return &e.version
	case "purl", "software_packageurl":
		return &e.purl
	case "type", "@type":
		return &e.class
	case "primarypackagepurpose", "software_primarypurpose":
		return &e.purpose
	}
	return nil
}

// readEntry reads a package of SPDX or Syft. An SPDX package may have its URL among its references.
func readEntry(r *jsonstream.Reader, other func(name string) error) (e entry, _ error) {
	var referenced entry
	err := fields(r, e.place, func(name string) error {
		switch name {
		case "externalrefs", "externalidentifier":
		case "sourceinfo":
			return e.readSource(r, name)
		case "metadata":
			return object(r, func(name string) error { return e.readSource(r, name) })
		default:
			return other(name)
		}
		return list(r, name, func() error {
			return object(r, func(name string) error {
				if name != "referencelocator" && name != "identifier" {
					return r.Skip()
				}
				text, err := value(r)
				referenced.offerPURL(text)
				return err
			})
		})
	})
	e.offerPURL(referenced.purl)
	return e, err
}

func (e *entry) readSource(r *jsonstream.Reader, name string) error {
	text, _, err := r.String(maxValue)
	e.noteSource(name, text)
	return err
}

func (e *entry) readProperty(r *jsonstream.Reader) error {
	var key, text string
	err := object(r, func(name string) (err error) {
		if name == "name" {
			key, _, err = r.String(maxValue)
		} else {
			text, _, err = r.String(maxValue)
		}
		return err
	})
	e.noteSource(key, text)
	return err
}

func (c *collector) readPackage(r *jsonstream.Reader) error {
	e, err := readEntry(r, func(string) error { return r.Skip() })
	if err != nil {
		return err
	}
	return c.add(e)
}

func (c *collector) readRelationship(r *jsonstream.Reader) error {
	var from, to, relation string
	err := fields(r, func(name string) *string {
		return map[string]*string{"spdxelementid": &from, "relatedspdxelement": &to, "relationshiptype": &relation}[name]
	}, nil)
	c.relate(from, relation, to)
	return err
}

func (c *collector) relate(from, relation, to string) {
	switch relation {
	case "DESCRIBES":
		c.describes(to)
	case "DESCRIBED_BY":
		c.describes(from)
	}
}

// readElement reads an element of SPDX 3. A collection may hold its elements inline.
func (c *collector) readElement(r *jsonstream.Reader) error {
	e, err := readEntry(r, func(name string) error {
		if name != "rootelement" && name != "element" {
			return r.Skip()
		}
		return r.Array(func() error {
			if r.Starts('{') {
				return c.readElement(r)
			}
			id, err := value(r)
			if name == "rootelement" {
				c.describes(id)
			}
			return err
		})
	})
	if err != nil || !strings.HasSuffix(e.class, "Package") {
		return err
	}
	return c.add(e)
}

func (c *collector) readComponents(r *jsonstream.Reader, depth int) error {
	if depth > maxNesting {
		return errTooDeep
	}
	return list(r, "components", func() error { return c.readComponent(r, depth, false) })
}

var errTooDeep = fmt.Errorf("it nests deeper than the limit of %d levels", maxNesting)

func (c *collector) readComponent(r *jsonstream.Reader, depth int, isSubject bool) error {
	var e entry
	err := fields(r, e.place, func(name string) error {
		switch name {
		case "components":
			return c.readComponents(r, depth+1)
		case "pedigree":
			return object(r, func(name string) error {
				if !isAncestry(name) {
					return r.Skip()
				}
				return c.asAncestors(func() error { return c.readComponents(r, depth+1) })
			})
		case "properties":
			return r.Array(func() error { return e.readProperty(r) })
		}
		return r.Skip()
	})
	if err != nil {
		return err
	}
	return c.addComponent(e, isSubject)
}

// addComponent takes the component that a CycloneDX document is about only if that is a package, and no image or directory.
func (c *collector) addComponent(e entry, isSubject bool) error {
	if e.purpose, e.isSubject = e.class, isSubject; isSubject && (e.purl == "" || e.isImage()) {
		return nil
	}
	return c.add(e)
}
