package files

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/gofrs/flock"
	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/budget"
	"github.com/affix-oci/affix/internal/compression"
	"github.com/affix-oci/affix/internal/download"
	"github.com/affix-oci/affix/internal/parallel"
	"github.com/affix-oci/affix/internal/progress"
	"github.com/affix-oci/affix/internal/store"
)

// stageName is the folder in the output directory where a pull gathers its
// files. Being inside, it is on the same file system, so renames work.
const stageName = ".affix-pull"

// stage brings files into one directory: it downloads them, assembles a tree
// that mirrors the directory, and installs that tree.
type stage struct {
	dir   string
	opts  SaveOptions
	items []*item

	root    *os.Root
	created []string // directories made to hold the output
	name    string
	lock    *flock.Flock
	modes   map[string]fs.FileMode // of the directories in archives
	times   map[string]time.Time   // likewise
	before  fs.FileInfo            // of dir, without the stage
	isLayer map[string]bool        // the files of the tree that come from no archive
	undo    []func() error
}

type item struct {
	store.Blob
	name     string
	inPlace  bool // it is already there, with the right content
	replaces bool
}

func (s *stage) open() (err error) {
	for dir := s.dir; ; dir = filepath.Dir(dir) {
		if _, err := os.Lstat(dir); !errors.Is(err, fs.ErrNotExist) || dir == filepath.Dir(dir) {
			break
		}
		s.created = append(s.created, dir)
	}
	if err := os.MkdirAll(s.dir, 0o777); err != nil {
		return err
	}
	if s.root, err = os.OpenRoot(s.dir); err != nil {
		return err
	}
	if s.before, err = s.root.Stat("."); err != nil {
		return err
	}
	s.modes, s.times, s.isLayer = map[string]fs.FileMode{}, map[string]time.Time{}, map[string]bool{}
	if !s.claim() {
		// Another pull is using the stage. Use a private one, which cannot be resumed later.
		s.name = stageName + "-" + rand.Text()
		if err := s.root.Mkdir(s.name, 0o700); err != nil {
			return err
		}
	}
	for _, sub := range []string{s.treePath(""), s.oldPath("")} {
		if err := errors.Join(s.root.RemoveAll(sub), s.root.Mkdir(sub, 0o777)); err != nil {
			return err
		}
	}
	return nil
}

// claim takes the shared stage, with what an earlier pull left in it.
func (s *stage) claim() bool {
	lockName := filepath.Join(stageName, "lock")
	_ = s.root.Mkdir(stageName, 0o700) // it may exist
	if info, err := s.root.Lstat(stageName); err != nil || !info.IsDir() {
		return false
	}
	if err := s.root.WriteFile(lockName, nil, 0o600); err != nil {
		return false
	}
	lock := flock.New(filepath.Join(s.dir, lockName), flock.SetFlag(os.O_RDWR))
	if locked, _ := lock.TryLock(); !locked {
		return false
	}
	// The previous pull may have removed the stage before it released the lock.
	held, _ := lock.Stat()
	if current, err := s.root.Lstat(lockName); err != nil || !os.SameFile(held, current) {
		_ = lock.Unlock()
		return false
	}
	s.name, s.lock = stageName, lock
	return true
}

func (s *stage) blobPath(d digest.Digest) string { return filepath.Join(s.name, d.Encoded()) }
func (s *stage) treePath(name string) string     { return filepath.Join(s.name, "tree", name) }
func (s *stage) oldPath(name string) string      { return filepath.Join(s.name, "old", name) }

func (s *stage) close(resumable, failed bool) {
	if s.root == nil {
		return
	}
	defer s.root.Close()
	keep := resumable && s.lock != nil && slices.ContainsFunc(s.items, func(it *item) bool {
		info, err := s.root.Stat(s.blobPath(it.Digest))
		return err == nil && info.Size() > 0
	})
	// Moved aside while it is locked, so that no other pull claims half of it.
	trash := s.name
	if aside := stageName + "-" + rand.Text(); !keep && s.lock != nil && s.root.Rename(s.name, aside) == nil {
		trash = aside
	}
	if s.lock != nil {
		_ = s.lock.Unlock()
	}
	if keep || trash == "" {
		return
	}
	_ = s.root.RemoveAll(trash) // a stage that stays does no harm
	if !failed {
		s.setTimes()
	}
	for _, dir := range s.created {
		if failed {
			_ = os.Remove(dir) // only if it is empty
		}
	}
}

func (s *stage) download(ctx context.Context) error {
	if err := parallel.Limited(ctx, loadWorkers, s.items, s.inspect); err != nil {
		return err
	}
	var wanted []*item
	seen := map[digest.Digest]bool{}
	for _, it := range s.items {
		if it.inPlace {
			s.opts.Progress.Report(it.Descriptor, progress.Exists)
		} else if !seen[it.Digest] {
			seen[it.Digest], wanted = true, append(wanted, it)
			s.opts.Progress.Report(it.Descriptor, progress.Queued)
		}
	}
	return parallel.Each(ctx, wanted, func(ctx context.Context, it *item) error {
		if err := s.fetch(ctx, it); err != nil {
			return fmt.Errorf("%s: %w", it.name, err)
		}
		return nil
	})
}

// inspect looks at what stands where an item is to go.
func (s *stage) inspect(ctx context.Context, it *item) error {
	if parent := filepath.Join(s.dir, filepath.Dir(it.name)); s.inArchive(it.name) && resolveLinks(parent) != parent {
		return nil // the link is going to be replaced, so its target does not matter
	}
	info, err := s.root.Lstat(it.name)
	if errors.Is(confine(err), ErrOutside) {
		return fmt.Errorf("the name %q: %w", it.name, ErrOutside)
	}
	if err != nil || IsDirectory(it.Descriptor) {
		it.inPlace = err == nil && info.IsDir() && s.holdsDirectory(ctx, it)
		return nil
	}
	if s.opts.KeepExisting {
		return fmt.Errorf("%s: %w", it.name, ErrExists)
	}
	it.replaces = true
	if !info.Mode().IsRegular() || info.Size() != it.Size {
		return nil
	}
	if f, err := s.root.Open(it.name); err == nil {
		defer f.Close()
		it.inPlace = download.Holds(f, it.Descriptor)
	}
	return nil
}

func (s *stage) fetch(ctx context.Context, it *item) error {
	ctx, release, err := budget.Blob(ctx, it.BufferSize())
	if err != nil {
		return err
	}
	defer release()
	f, err := s.root.OpenFile(s.blobPath(it.Digest), os.O_RDWR|os.O_CREATE, 0o666)
	if err != nil {
		return err
	}
	blob := it.Blob
	blob.Progress = s.opts.Progress
	blob.Progress.Report(blob.Descriptor, progress.Started)
	err = download.ToFile(ctx, blob, f)
	if err == nil && it.replaces {
		err = f.Sync() // so that a crash cannot replace the old file with an empty one
	}
	if err := errors.Join(err, f.Close()); err != nil {
		return err
	}
	blob.Progress.Report(blob.Descriptor, progress.Done)
	return nil
}

// assemble builds the tree. Directories come first, so a file inside one wins.
func (s *stage) assemble(ctx context.Context) error {
	tree, err := s.root.OpenRoot(s.treePath(""))
	if err != nil {
		return err
	}
	defer tree.Close()
	var plain []*item
	for _, it := range s.items {
		if !IsDirectory(it.Descriptor) && !s.isModelArchive(it) {
			plain = append(plain, it)
		} else if err := s.unpack(ctx, tree, it); err != nil {
			return fmt.Errorf("unpack %s: %w", it.name, err)
		}
	}
	if !s.opts.AllowOutside && len(plain) < len(s.items) {
		if err := checkLinks(tree); err != nil {
			return err
		}
	}
	// Files with equal content share one download. The others copy it, and then the first takes it, so go backwards.
	first := map[digest.Digest]*item{}
	for _, it := range plain {
		if !it.inPlace {
			first[it.Digest] = cmp.Or(first[it.Digest], it)
		}
	}
	for _, it := range slices.Backward(plain) {
		if err := s.addFile(tree, it, first[it.Digest] == it); err != nil {
			return fmt.Errorf("%s: %w", it.name, err)
		}
	}
	return ctx.Err()
}

func (s *stage) unpackLimit(it *item) int64 {
	return cmp.Or(s.opts.UnpackLimit, compression.DefaultLimit(it.Size))
}

func (s *stage) unpack(ctx context.Context, tree *os.Root, it *item) error {
	if it.inPlace {
		return nil
	}
	f, err := s.root.Open(s.blobPath(it.Digest))
	if err != nil {
		return err
	}
	defer f.Close()
	u := &unpacker{tree: tree, title: Name(it.Descriptor), into: it.name, limit: s.unpackLimit(it), modes: s.modes, times: s.times}
	return u.unpack(ctx, f, it.Annotations[annotationTarDigest])
}

func (s *stage) addFile(tree *os.Root, it *item, moveDownload bool) (err error) {
	if it.inPlace {
		_ = tree.Remove(it.name) // in case a directory brought a file of this name
		return nil
	}
	if err := tree.MkdirAll(filepath.Dir(it.name), 0o777); err != nil {
		return confine(err)
	}
	if moveDownload {
		err = s.root.Rename(s.blobPath(it.Digest), s.treePath(it.name))
	} else {
		err = create(tree, it.name, func() error { return s.copyDownload(tree, it) })
		s.opts.Progress.Report(it.Descriptor, progress.Restored)
	}
	s.isLayer[it.name] = true
	return confine(err)
}

func (s *stage) copyDownload(tree *os.Root, it *item) error {
	to, err := tree.OpenFile(it.name, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o666)
	if err != nil {
		return err
	}
	from, err := s.root.Open(s.blobPath(it.Digest))
	if err == nil {
		defer from.Close()
		_, err = io.Copy(to, from)
	}
	return errors.Join(err, to.Close())
}
