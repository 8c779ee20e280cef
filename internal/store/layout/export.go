package layout

import (
	"os"
	"path/filepath"
	"strings"

	"github.com/affix-oci/affix/internal/compression"
)

var archiveSuffixes = map[string]compression.Format{
	".tar": compression.None, ".tar.gz": compression.Gzip, ".tgz": compression.Gzip,
	".tar.zst": compression.Zstd, ".tar.zstd": compression.Zstd, ".tzst": compression.Zstd,
}

// ArchiveFormat reports whether the name of path asks for an archive, and in
// which format. A directory stays one, whatever its name.
func ArchiveFormat(path string) (format compression.Format, isArchive bool) {
	if info, err := os.Stat(path); err == nil && info.IsDir() {
		return compression.None, false
	}
	for suffix, format := range archiveSuffixes {
		if strings.HasSuffix(strings.ToLower(path), suffix) {
			return format, true
		}
	}
	return compression.None, false
}

// ArchiveSize returns the size of the tar archive, if the layout is one.
func (l *Layout) ArchiveSize() (size int64, isArchive bool) {
	info, err := os.Stat(l.path)
	if err != nil || info.IsDir() {
		return 0, false
	}
	return info.Size(), true
}

// BaseName returns the name of a layout's directory, or that of its archive without the ending.
func BaseName(path string) string {
	if absolute, err := filepath.Abs(path); err == nil {
		path = absolute
	}
	name := filepath.Base(path)
	for suffix := range archiveSuffixes {
		if strings.HasSuffix(strings.ToLower(name), suffix) {
			return name[:len(name)-len(suffix)]
		}
	}
	return name
}
