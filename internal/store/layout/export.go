package layout

import (
	"os"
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
