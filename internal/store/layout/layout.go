// Package layout is the store for OCI image layouts: directories, and tar archives for reading.
//
// Blobs go into place as they arrive. Changes to index.json are staged, and
// Commit merges them into the file as it then stands, under a lock.
package layout

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"sync"

	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/safefile"
	"github.com/affix-oci/affix/internal/store"
)

// Convention is a way to record referrers in index.json.
type Convention string

// The conventions. All are read; Options picks the one that is written.
const (
	ByEntry      Convention = "entry"      // an untagged entry for each referrer
	ByTag        Convention = "tag"        // an index under the referrers tag
	ByAnnotation Convention = "annotation" // an index whose entry names the subject
)

// workDir holds locks and unfinished files. It is no part of the content.
const workDir = ".affix"

// Options tune a Layout.
type Options struct {
	Access    store.Access
	Referrers Convention
	// Download, if set, fetches the large blobs that come from another store.
	Download Download
	// UnpackLimit replaces the default bound on what a compressed archive may hold.
	UnpackLimit int64
}

// Download makes f hold the verified content of blob, continuing from what an earlier call left in it.
type Download func(ctx context.Context, blob store.Blob, f *os.File) error

// Layout is a store in an image layout.
type Layout struct {
	path  string
	opts  Options
	files source
	locks locks

	mu     sync.Mutex
	loaded *snapshot
	staged staging
}

var _ store.Store = (*Layout)(nil)

// Open opens the layout at path, and makes it first if the access is store.Create.
func Open(ctx context.Context, path string, opts Options) (*Layout, error) {
	l := &Layout{path: path, opts: opts, files: directory(path), locks: newLocks(filepath.Join(path, workDir))}
	if err := l.open(ctx); err != nil {
		_ = l.Close()
		return nil, fmt.Errorf("open the layout %s: %w", path, err)
	}
	return l, nil
}

func (l *Layout) open(ctx context.Context) error {
	info, err := os.Stat(l.path)
	if err == nil && !info.IsDir() {
		if l.opts.Access != store.Read {
			return fault.Usage.Errorf("it is a file, and a tar archive can only be read; copy it to a directory first")
		}
		if l.files, err = openArchive(ctx, l.path, l.opts.UnpackLimit); err != nil {
			return err
		}
		return l.checkVersion()
	}
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	if err != nil && l.opts.Access != store.Create {
		return fault.NotFound.Errorf("no such file or directory")
	}
	if err := l.checkVersion(); err != nil && (l.opts.Access != store.Create || !fault.NotFound.Matches(err)) {
		return err
	}
	if l.opts.Access == store.Read {
		return nil
	}
	if err := os.MkdirAll(l.work(), 0o777); err != nil {
		return err
	}
	if info, err := os.Lstat(l.work()); err != nil || !info.IsDir() {
		return fault.Check.Errorf("%s must be a directory, and not a link", l.work())
	}
	if err := l.locks.hold(ctx); err != nil {
		return err
	}
	if len(l.leftovers(false)) > 0 {
		if err := l.locks.alone(ctx, false, func() error { l.removeLeftovers(false); return nil }); err != nil {
			return err
		}
	}
	return l.initialise(ctx)
}

func (l *Layout) checkVersion() error {
	data, err := readFile(l.files, ocispec.ImageLayoutFile, 1<<20)
	if errors.Is(err, fs.ErrNotExist) {
		if _, err := readFile(l.files, "manifest.json", oci.MaxManifestSize); err == nil && isArchive(l.files) {
			return fault.NotFound.Errorf("it is not an image layout, but looks like the output of docker save before Docker 25; skopeo copy docker-archive:FILE oci:DIR:TAG converts that")
		}
		return fault.NotFound.Errorf("it is not an image layout: there is no %s file", ocispec.ImageLayoutFile)
	}
	if err != nil {
		return err
	}
	var marker ocispec.ImageLayout
	if err := json.Unmarshal(data, &marker); err != nil || marker.Version != ocispec.ImageLayoutVersion {
		return fault.Unsupported.Errorf("its %s file does not say version %s", ocispec.ImageLayoutFile, ocispec.ImageLayoutVersion)
	}
	return nil
}

// initialise writes what a new layout lacks. The marker comes last, so a layout
// that has it is whole.
func (l *Layout) initialise(ctx context.Context) error {
	if l.checkVersion() == nil {
		return nil
	}
	unlock, err := l.locks.lockIndex(ctx)
	if err != nil {
		return err
	}
	defer unlock()
	if err := os.MkdirAll(filepath.Join(l.path, ocispec.ImageBlobsDir), 0o777); err != nil {
		return err
	}
	index, err := l.readIndex()
	if errors.Is(err, fs.ErrNotExist) {
		err = l.writeIndex(newIndexFile())
	} else if err == nil && !index.isOCI() {
		err = fault.Usage.Errorf("it holds an %s that is not an OCI index", ocispec.ImageIndexFile)
	}
	if err != nil {
		return err
	}
	marker := fmt.Sprintf(`{"imageLayoutVersion":%q}`, ocispec.ImageLayoutVersion)
	return safefile.WriteFile(filepath.Join(l.path, ocispec.ImageLayoutFile), l.work(), []byte(marker))
}

func (l *Layout) work() string { return filepath.Join(l.path, workDir) }

// RefusesForms is false: a layout holds any bytes.
func (l *Layout) RefusesForms() bool { return false }

// Close drops what has not been committed.
func (l *Layout) Close() error {
	return errors.Join(l.locks.release(), l.files.Close())
}

// Tags implements store.Store.
func (l *Layout) Tags(_ context.Context, last string) ([]string, error) {
	snap, err := l.snapshot()
	if err != nil {
		return nil, err
	}
	tags := []string{}
	for _, desc := range snap.entries {
		if !isNamed(desc) {
			continue
		}
		if tag := snap.names.tagFor(desc); tag > last {
			tags = append(tags, tag)
		}
	}
	slices.Sort(tags)
	return slices.Compact(tags), nil
}

// QuickTags implements store.Store.
func (l *Layout) QuickTags(ctx context.Context) ([]string, bool) {
	tags, err := l.Tags(ctx, "")
	return tags, err == nil
}

// Untag implements store.Store.
func (l *Layout) Untag(ctx context.Context, tag string) error {
	if _, err := l.Resolve(ctx, tag); err != nil {
		return err
	}
	return l.stage(func(s *staging) { s.untags = append(s.untags, tag) })
}
