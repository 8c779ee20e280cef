package files

import (
	"archive/tar"
	"cmp"
	"io"
	"path/filepath"
	"regexp"

	"github.com/affix-oci/affix/internal/compression"
	"github.com/affix-oci/affix/internal/oci"
)

// Name is the file name that a layer carries, if any: its title, or its path in
// a ModelPack, under today's key or that of the drafts.
func Name(layer oci.Descriptor) string {
	return cmp.Or(oci.Title(layer), layer.Annotations["org.cncf.model.filepath"], layer.Annotations["org.cnai.model.filepath"])
}

var modelArchiveType = regexp.MustCompile(`^application/vnd\.(cncf|cnai)\.model\..*\.tar(\+gzip|\+zstd)?$`)

// isModelArchive reports whether an item is a ModelPack tar around the file or
// folder that it names. Otherwise the name is that of the layer's own bytes.
func (s *stage) isModelArchive(it *item) bool {
	if it.inPlace || oci.Title(it.Descriptor) != "" || Name(it.Descriptor) == "" || !modelArchiveType.MatchString(it.MediaType) {
		return false
	}
	f, err := s.root.Open(s.blobPath(it.Digest))
	if err != nil {
		return false
	}
	defer f.Close()
	content, _, err := compression.NewReader(f)
	if err != nil {
		return false
	}
	defer content.Close()
	const headersSize = 1 << 20
	archive, name := tar.NewReader(io.LimitReader(content, headersSize)), filepath.Clean(Name(it.Descriptor))
	for {
		header, err := archive.Next()
		if err != nil {
			return false
		}
		if !leadsTo(header, name) {
			return filepath.Clean(header.Name) == name || isBelow(name, header.Name)
		}
	}
}

// leadsTo reports whether an entry is only a folder on the way to name.
func leadsTo(header *tar.Header, name string) bool {
	return header.Typeflag == tar.TypeXGlobalHeader || header.Typeflag == tar.TypeDir && isBelow(header.Name, name)
}
