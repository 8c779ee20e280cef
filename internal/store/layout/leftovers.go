package layout

import (
	"context"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/safefile"
)

// tidy removes what runs that were cut short have left, unless somebody is writing.
func (l *Layout) tidy(ctx context.Context) error {
	if len(l.leftovers(false)) == 0 {
		return nil
	}
	return l.locks.alone(ctx, false, func() error { l.removeLeftovers(false); return nil })
}

// leftovers returns the unfinished files. A download that can be continued counts only with all.
func (l *Layout) leftovers(all bool) (paths []string) {
	files, _ := os.ReadDir(l.work()) // they do no harm if they stay
	for _, file := range files {
		if name := file.Name(); safefile.IsTemp(name) || strings.HasPrefix(name, downloadPrefix) && (all || !l.canContinue(name)) {
			paths = append(paths, filepath.Join(l.work(), name))
		}
	}
	return paths
}

// canContinue reports whether a file of a download holds part of a blob that is still missing.
func (l *Layout) canContinue(name string) bool {
	encoded, isPartial := strings.CutSuffix(strings.TrimPrefix(name, downloadPrefix), partialSuffix)
	return isPartial && !slices.ContainsFunc([]digest.Algorithm{digest.SHA256, digest.SHA384, digest.SHA512}, func(algorithm digest.Algorithm) bool {
		_, err := os.Stat(l.blobPath(digest.NewDigestFromEncoded(algorithm, encoded)))
		return err == nil
	})
}

// removeLeftovers must run alone, which shows that nobody is writing them.
func (l *Layout) removeLeftovers(all bool) {
	for _, path := range l.leftovers(all) {
		_ = os.Remove(path)
	}
}
