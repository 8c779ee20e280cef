// Package sbom turns an SBOM of any common format into a list of packages, and matches packages by name and version.
// It reads as a stream, so its memory grows only with the packages that are kept.
package sbom

import (
	"bufio"
	"bytes"
	"fmt"
	"io"
	"slices"

	"github.com/affix-oci/affix/internal/compression"
	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/statement"
	"github.com/affix-oci/affix/internal/textfile"
)

// The limits, well above real SBOMs.
const (
	maxSize     = 2 << 30
	maxPackages = 1_000_000
	maxNesting  = 1000
	// maxValue bounds a name, a version and a package URL.
	maxValue = 16 << 10
)

// ErrUnknownFormat reports a file that is no SBOM, or one in a format that is not read.
var ErrUnknownFormat = fault.Check.Errorf("it is not SPDX as JSON or tag-value, CycloneDX as JSON or XML, or Syft JSON")

// Document is one SBOM. A file of JSON Lines can have several.
type Document struct {
	// Statement is the one that the SBOM is the predicate of, if any.
	statement.Statement
	// Packages holds those that were wanted, sorted and each once.
	Packages []Package
	// Ancestors are what its packages were forked from. They are not installed, but their faults may be.
	Ancestors []Package
	// IsEmpty says that it lists no package, or only images and the one thing that it is about. Those are among Packages all the same.
	IsEmpty bool
	// HasVulnerabilities says that it may be a VEX, which lists only the packages that those are in.
	HasVulnerabilities bool
}

// Read returns the SBOMs in a file, which may be compressed, or wrapped as statements. keep may be nil, for all packages.
func Read(file io.Reader, keep func(Package) bool) ([]Document, error) {
	content, _, err := compression.NewReader(file)
	if err != nil {
		return nil, fault.Check.Wrap(err)
	}
	defer content.Close()
	text, err := textfile.NewReader(&limited{content, maxSize, fmt.Errorf("it is larger than the limit of %d GiB", maxSize>>30)})
	if err != nil {
		return nil, fault.Check.Wrap(err)
	}
	in := bufio.NewReader(text)
	var documents []Document
	if firstByte(in) == '{' {
		documents, err = readJSON(in, keep)
	} else {
		c := &collector{keep: keep}
		if err = c.readText(in); c.isSBOM {
			documents = append(documents, c.document())
		}
	}
	if err == nil && len(documents) == 0 {
		err = ErrUnknownFormat
	}
	return documents, fault.Check.Wrap(err)
}

// firstByte returns the first that is not white space, or 0.
func firstByte(in *bufio.Reader) byte {
	for {
		c, err := in.ReadByte()
		if err != nil {
			return 0
		}
		if !bytes.ContainsRune([]byte(" \t\r\n"), rune(c)) {
			_ = in.UnreadByte() // cannot fail right after a read
			return c
		}
	}
}

// readText reads the formats that are not JSON.
func (c *collector) readText(in *bufio.Reader) error {
	if firstByte(in) == '<' {
		return c.readXML(in)
	}
	return c.readTagValue(in)
}

// limited fails where io.LimitReader would end, so that a cut is not taken for the whole.
type limited struct {
	io.Reader
	left int64
	err  error
}

func (l *limited) Read(p []byte) (int, error) {
	n, err := l.Reader.Read(p)
	if l.left -= int64(n); l.left < 0 {
		return 0, l.err
	}
	return n, err
}

// collector gathers the packages of one document.
type collector struct {
	keep                       func(Package) bool
	isSBOM, hasVulnerabilities bool
	// inText says that JSON inside a string is being read, which is done only one level deep.
	inText bool
	// inPedigree says that the components being read are ancestors.
	inPedigree bool
	ancestors  []Package
	// count leaves out images and source trees. lastID is that of the last package that it has counted.
	count  int
	lastID string
	kept   []Package
	// images are packages only if the document is not about them. described holds the IDs of what it is about.
	images    []entry
	described map[string]bool
}

func (c *collector) add(e entry) error {
	switch {
	case e.isNoPackage():
	case c.inPedigree:
		c.take(&c.ancestors, e)
	case e.isImage() && e.id != "":
		c.images = append(c.images, e)
	default:
		if c.take(&c.kept, e); !e.isSubject && !e.isImage() && !e.hasPurpose("source") {
			c.count, c.lastID = c.count+1, e.id
		}
	}
	if len(c.kept)+len(c.ancestors)+len(c.images) > maxPackages {
		return fmt.Errorf("it has more than the limit of %d packages", maxPackages)
	}
	return nil
}

func (c *collector) take(list *[]Package, e entry) {
	if p := e.toPackage(); c.keep == nil || c.keep(p) {
		*list = append(*list, p)
	}
}

// isAncestry tells the lists of a CycloneDX pedigree that a component may have its code from. A variant may be an ancestor.
func isAncestry(name string) bool { return name == "ancestors" || name == "variants" }

// asAncestors takes the components that read finds for ancestors.
func (c *collector) asAncestors(read func() error) error {
	outer := c.inPedigree
	c.inPedigree = true
	defer func() { c.inPedigree = outer }()
	return read()
}

func (c *collector) describes(id string) {
	if c.described == nil {
		c.described = map[string]bool{}
	}
	if len(c.described) < maxPackages {
		c.described[id] = true
	}
}

func (c *collector) document() Document {
	for _, image := range c.images {
		if !c.described[image.id] {
			c.take(&c.kept, image)
		}
	}
	isEmpty := c.count == 0 || c.count == 1 && c.lastID != "" && c.described[c.lastID]
	return Document{Packages: Tidy(c.kept), Ancestors: Tidy(c.ancestors), IsEmpty: isEmpty, HasVulnerabilities: c.hasVulnerabilities}
}

// Tidy sorts packages, and drops the repeats of one that is installed in several places.
func Tidy(packages []Package) []Package {
	slices.SortFunc(packages, Package.compare)
	return slices.CompactFunc(packages, func(a, b Package) bool { return a.compare(b) == 0 })
}
