// Package layout is the store for OCI image layouts: directories, and tar archives for reading.
//
// Blobs go into place as they arrive. Changes to index.json are staged, and
// Commit merges them into the file as it then stands, under a lock.
package layout

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"github.com/opencontainers/go-digest"
	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/affix-oci/affix/internal/budget"
	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/notice"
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

// marker is the content of the oci-layout file.
const marker = `{"imageLayoutVersion":"` + ocispec.ImageLayoutVersion + `"}`

// Options tune a Layout.
type Options struct {
	Access    store.Access
	Referrers Convention
	// Download, if set, fetches the large blobs that come from another store.
	Download Download
	// UnpackLimit replaces the default bound on what a compressed archive may hold.
	UnpackLimit int64
	// ManifestsOnly says that no large blob will be read, so a compressed archive need not be unpacked in full.
	ManifestsOnly bool
}

// Download makes f hold the verified content of blob, continuing from what an earlier call left in it.
type Download func(ctx context.Context, blob store.Blob, f *os.File) error

// Layout is a store in an image layout.
type Layout struct {
	path   string
	opts   Options
	files  source
	locks  locks
	budget *budget.Budget
	// base is set if the layout is a delta.
	base *Base
	// repository and whole are set if this is one repository of a bundle.
	repository string
	whole      *Layout
	// isBorrowed says that the files belong to whole, and stay open after Close.
	isBorrowed bool

	// unsynced holds the directories that have got blobs since the last commit.
	unsynced sync.Map

	// committing allows one commit at a time, and guards superseded: the listings
	// that were replaced, and that no sweep has yet had the chance to remove.
	committing sync.Mutex
	superseded []digest.Digest

	mu     sync.Mutex
	loaded *snapshot
	staged staging
}

var _ store.Store = (*Layout)(nil)

// Open opens the layout at path, and makes it first if the access is store.Create.
func Open(ctx context.Context, path string, opts Options) (*Layout, error) {
	l := &Layout{path: path, opts: opts, files: directory(path), budget: budget.From(ctx), locks: newLocks(filepath.Join(path, workDir))}
	return l.opened(ctx, l.open(ctx))
}

// Receive opens the archive that r holds for reading, and calls it name. It keeps the content in a temporary file.
func Receive(ctx context.Context, name string, r io.Reader, opts Options) (*Layout, error) {
	opts.Access = store.Read
	files, err := receiveArchive(ctx, r, opts)
	l := &Layout{path: name, opts: opts, files: files, locks: newLocks(workDir)}
	if err == nil {
		err = l.checkVersion(ctx)
	}
	return l.opened(ctx, err)
}

// opened finishes opening, or cleans up after err.
func (l *Layout) opened(ctx context.Context, err error) (*Layout, error) {
	if err == nil {
		l.base, err = readBase(l.files)
	}
	if err == nil && l.opts.Access == store.Read {
		// Read now, so that IsBundle and others that cannot fail never take a failed read for an empty layout.
		_, err = l.snapshot()
		err = failure(err)
	}
	if err != nil {
		_ = l.Close()
		return nil, fmt.Errorf("open the layout %s: %w", l.path, err)
	}
	if a, is := l.files.(*archive); is && a.repeatsIndex {
		notice.Warnf(ctx, "%s has several index.json files, as after tar --append or --concatenate; only the images of the last one are read", l.path)
	}
	return l, nil
}

func (l *Layout) open(ctx context.Context) error {
	info, err := os.Stat(l.path)
	if err == nil && !info.IsDir() {
		if l.opts.Access != store.Read {
			return fault.Usage.Errorf("it is a file, and a tar archive can only be read; copy it to a directory first")
		}
		l.files, err = openArchive(ctx, l.path, l.opts)
		if err != nil {
			return err
		}
		return l.checkVersion(ctx)
	}
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	if err != nil && l.opts.Access != store.Create {
		return fault.NotFound.Errorf("no such file or directory")
	}
	if err := l.checkVersion(ctx); err != nil && (l.opts.Access != store.Create || !fault.NotFound.Matches(err)) {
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
	if err := l.tidy(ctx); err != nil {
		return err
	}
	return l.initialise(ctx)
}

func (l *Layout) checkVersion(ctx context.Context) error {
	data, err := readFile(l.files, ocispec.ImageLayoutFile, 1<<20)
	if errors.Is(err, fs.ErrNotExist) {
		return l.checkUnmarked(ctx)
	}
	if err != nil {
		return err
	}
	var stated ocispec.ImageLayout
	if err := json.Unmarshal(data, &stated); err != nil || stated.Version != ocispec.ImageLayoutVersion {
		return fault.Unsupported.Errorf("its %s file does not say version %s", ocispec.ImageLayoutFile, ocispec.ImageLayoutVersion)
	}
	return nil
}

// checkUnmarked accepts an OCI index and blobs without the oci-layout file, as some versions of buildx wrote them.
// It accepts a Docker archive too.
func (l *Layout) checkUnmarked(ctx context.Context) error {
	index, indexErr := l.readIndex()
	blobs, blobsErr := l.files.blobs()
	a, isArchive := l.files.(*archive)
	switch failed := cmp.Or(failure(indexErr), blobsErr); {
	case failed != nil:
		return failed
	case indexErr == nil && index.isOCI() && len(blobs) > 0:
		return nil
	case isArchive && a.isDockers() && l.opts.ManifestsOnly:
		return fault.Usage.Errorf("it is a Docker archive, whose layers need not be those of any registry")
	case isArchive && a.isDockers():
		notice.Infof(ctx, "%s is a Docker archive, which has no manifests; each image gets a new digest, and has no attachments", l.path)
		return a.addLayout(ctx)
	case isArchive && len(blobs) > 0 && errors.Is(indexErr, fs.ErrNotExist):
		return notAnArchive(fmt.Errorf("it ends before its %s", ocispec.ImageIndexFile))
	}
	return fault.NotFound.Errorf("it is not an image layout: there is no %s file", ocispec.ImageLayoutFile)
}

// initialise writes what a new layout lacks. The marker comes last, so a layout
// that has it is whole.
func (l *Layout) initialise(ctx context.Context) error {
	if _, err := os.Stat(filepath.Join(l.path, ocispec.ImageLayoutFile)); err == nil {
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
	return safefile.WriteFile(filepath.Join(l.path, ocispec.ImageLayoutFile), l.work(), []byte(marker))
}

func (l *Layout) work() string { return filepath.Join(l.path, workDir) }

// RefusesForms is false: a layout holds any bytes.
func (l *Layout) RefusesForms() bool { return false }

// RivalWait implements store.Store. Frozen keeps rivals out.
func (l *Layout) RivalWait(time.Duration) time.Duration { return 0 }

// Close drops what has not been committed.
func (l *Layout) Close() error {
	if l.isBorrowed {
		return nil
	}
	if l.locks.content.RLocked() {
		// Again, since another writer may have been in the way at the start. What stays does no harm.
		over, cancel := context.WithCancel(context.Background())
		cancel() // nothing is worth waiting for now
		_ = l.tidy(over)
	}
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
func (l *Layout) QuickTags(ctx context.Context) ([]string, bool, error) {
	tags, err := l.Tags(ctx, "")
	return tags, err == nil, err
}

// Untag implements store.Store.
func (l *Layout) Untag(ctx context.Context, tag string, from digest.Digest) error {
	desc, err := l.Resolve(ctx, tag)
	if err != nil {
		return err
	}
	if from != "" && desc.Digest != from {
		return store.ErrTagMoved
	}
	return l.stage(func(s *staging) { s.untags = append(s.untags, l.localTag(tag)) })
}
