package bundle

import (
	"context"
	"fmt"
	"path/filepath"
	"slices"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/notice"
	"github.com/affix-oci/affix/internal/store"
	"github.com/affix-oci/affix/internal/store/layout"
)

// Base is an earlier backup, whose blobs a delta leaves out.
type Base struct {
	*layout.Base
	// samples holds some images of a plain backup, which does not say what repository it is from.
	samples []digest.Digest
}

// mostSamples bounds the requests that it takes to find the repository of a plain backup.
const mostSamples = 4

// ReadBase reads the manifests of the backup at path.
func ReadBase(ctx context.Context, path string, unpackLimit int64) (*Base, error) {
	l, err := layout.Open(ctx, path, layout.Options{Access: store.Read, ManifestsOnly: true, UnpackLimit: unpackLimit})
	if err != nil {
		return nil, err
	}
	defer l.Close()
	base := &Base{}
	if base.Base, err = l.AsBase(ctx, filepath.Base(path)); err != nil {
		return nil, err
	}
	if repositories, err := l.Repositories(); err != nil || len(repositories) > 0 {
		return base, err
	}
	images, err := l.Images("")
	for _, image := range slices.Backward(images) { // later tags tend to be newer, and so to be still there
		if len(base.samples) < mostSamples && !slices.Contains(base.samples, image.Digest) {
			base.samples = append(base.samples, image.Digest)
		}
	}
	return base, err
}

// LeaveOut makes the backup a delta, and returns the number of bytes that this saves.
func (b *Backup) LeaveOut(ctx context.Context, base *Base) (saved int64, _ error) {
	var origins []string
	for _, repo := range b.Repositories {
		has, err := hasAny(ctx, repo.source, base.samples)
		if err != nil {
			return 0, fmt.Errorf("find out whether %s is from %s: %w", base.Name, repo.Name, err)
		}
		if has {
			origins = append(origins, repo.Name)
		}
	}
	origin := ""
	switch {
	case len(origins) == 1:
		origin = origins[0]
		notice.Infof(ctx, "%s does not name its repository; it is taken for a backup of %s, and must be restored to where that goes", base.Name, origin)
	case len(base.samples) > 0:
		notice.Warnf(ctx, "it is not known which repository %s is from, so nothing is left out; make a base with --full-reference", base.Name)
	}
	base.Attribute(origin)
	return b.Draft.Omit(base.Base), nil
}

func hasAny(ctx context.Context, s store.ManifestReader, manifests []digest.Digest) (bool, error) {
	for _, d := range manifests {
		if has, err := store.Exists(ctx, s, string(d)); has || err != nil {
			return has, err
		}
	}
	return false, nil
}
