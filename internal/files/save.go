package files

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"

	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/affix-oci/affix/internal/download"
	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/progress"
	"github.com/affix-oci/affix/internal/safefile"
	"github.com/affix-oci/affix/internal/store"
)

// ErrExists reports a file that SaveOptions.KeepExisting protects.
var ErrExists = fault.Other.Errorf("the file exists, and --keep-old-files forbids replacing it")

// ErrSameName reports files that would overwrite each other.
var ErrSameName = fault.Other.Errorf("two different files have the same name")

// File is a blob and the name that it is saved under.
type File struct {
	store.Blob
	Name string
}

// SaveOptions say where and how files are saved.
type SaveOptions struct {
	Dir          string
	KeepExisting bool
	// AllowOutside permits names and links that lead out of Dir.
	AllowOutside bool
	// UnpackLimit replaces the default bound on the size of each directory.
	UnpackLimit int64
	Progress    progress.Func
}

// Path is the absolute path that a name is saved to.
func (o SaveOptions) Path(name string) (string, error) {
	name = filepath.FromSlash(name)
	if !filepath.IsAbs(name) {
		name = filepath.Join(o.Dir, name)
	}
	return filepath.Abs(name)
}

// Save downloads and verifies all files, and only then moves them into place.
// If it fails, existing files are as they were.
func Save(ctx context.Context, files []File, opts SaveOptions) (err error) {
	stages, err := plan(files, opts)
	if err != nil {
		return err
	}
	// Only a download that may yet succeed is worth keeping for the next run.
	resumable := false
	defer func() {
		for _, s := range stages {
			s.close(resumable, err != nil)
		}
	}()
	for _, s := range stages {
		if err := s.open(); err != nil {
			return err
		}
		if err := s.download(ctx); err != nil {
			resumable = !fault.Check.Matches(err) && !fault.NotFound.Matches(err) && !errors.Is(err, ErrExists)
			return err
		}
		if err := s.assemble(ctx); err != nil {
			return err
		}
	}
	for i, s := range stages {
		if err := s.install(); err != nil {
			for _, done := range slices.Backward(stages[:i+1]) {
				err = errors.Join(err, done.rollBack())
			}
			return err
		}
	}
	return nil
}

// plan groups the files by the directory that they must stay inside. There is only one, unless names
// may lead outside.
func plan(files []File, opts SaveOptions) ([]*stage, error) {
	output, err := filepath.Abs(opts.Dir)
	if err != nil {
		return nil, err
	}
	output = resolveLinks(output)
	var stages []*stage
	taken := map[string]oci.Descriptor{}
	paths, err := destinations(files, opts)
	if err != nil {
		return nil, err
	}
	for i, file := range files {
		path := paths[i]
		if other, ok := taken[path]; ok {
			if other.Digest != file.Digest {
				return nil, fmt.Errorf("%w: %q", ErrSameName, file.Name)
			}
			continue
		}
		taken[path] = file.Descriptor
		dir := output
		name, err := filepath.Rel(output, path)
		if err != nil || !filepath.IsLocal(name) {
			if !opts.AllowOutside {
				return nil, fmt.Errorf("the name %q: %w", file.Name, ErrOutside)
			}
			dir, name = filepath.Dir(path), filepath.Base(path)
		}
		if name == "." && !IsDirectory(file.Descriptor) {
			return nil, fault.Check.Errorf("%q is not a valid file name", file.Name)
		}
		at := slices.IndexFunc(stages, func(s *stage) bool { return s.dir == dir })
		if at < 0 {
			at, stages = len(stages), append(stages, &stage{dir: dir, opts: opts})
		}
		stages[at].items = append(stages[at].items, &item{Blob: file.Blob, name: name})
	}
	return stages, nil
}

// destinations returns the absolute path of each file. Links on the way are
// followed, except below a directory that is unpacked, where they get replaced.
func destinations(files []File, opts SaveOptions) (_ []string, err error) {
	paths := make([]string, len(files))
	var dirs []string
	for i, file := range files {
		if paths[i], err = opts.Path(file.Name); err != nil {
			return nil, err
		}
		if IsDirectory(file.Descriptor) {
			dirs = append(dirs, paths[i])
		}
	}
	slices.Sort(dirs) // the outermost first
	for i, path := range paths {
		followed := filepath.Dir(path)
		if at := slices.IndexFunc(dirs, func(dir string) bool { return isBelow(dir, path) }); at >= 0 {
			followed = dirs[at]
		} else if IsDirectory(files[i].Descriptor) {
			followed = path
		}
		paths[i] = filepath.Join(resolveLinks(followed), strings.TrimPrefix(path, followed))
	}
	return paths, nil
}

// isBelow reports whether path is inside dir, going by their names.
func isBelow(dir, path string) bool {
	relative, err := filepath.Rel(dir, path)
	return err == nil && relative != "." && filepath.IsLocal(relative)
}

// resolveLinks follows the links in as much of an absolute path as exists. It
// only picks the directory to confine a file to; os.Root does the confining.
func resolveLinks(path string) string {
	if resolved, err := filepath.EvalSymlinks(path); err == nil {
		return resolved
	}
	if parent := filepath.Dir(path); parent != path {
		return filepath.Join(resolveLinks(parent), filepath.Base(path))
	}
	return path
}

// SaveAs writes one blob, as it is, to a path that the user chose.
func SaveAs(ctx context.Context, blob store.Blob, path string, report progress.Func) error {
	return SaveOptions{Progress: report}.SaveAs(ctx, blob, path)
}

// SaveAs writes one blob, as it is, to a path that the user chose in place of Dir and its name.
func (o SaveOptions) SaveAs(ctx context.Context, blob store.Blob, path string) error {
	if info, err := os.Stat(path); err == nil && info.IsDir() || path != "" && os.IsPathSeparator(path[len(path)-1]) {
		return fault.Usage.Errorf("%s is a directory, and the name of a file is needed", path)
	}
	target, replaceable := safefile.Target(path)
	if !replaceable {
		f, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o666)
		if err != nil {
			return err
		}
		return errors.Join(WriteTo(ctx, blob, f, o.Progress), f.Close())
	}
	blob.Annotations = map[string]string{ocispec.AnnotationTitle: Name(blob.Descriptor), annotationExecutable: blob.Annotations[annotationExecutable]}
	o.Dir = filepath.Dir(target)
	return Save(ctx, []File{{blob, filepath.Base(target)}}, o)
}

// WriteTo writes a blob to a stream. A blob up to verifyFirstSize is verified before anything is
// written. A larger one is written first, and a mismatch is reported afterwards.
func WriteTo(ctx context.Context, blob store.Blob, w io.Writer, report progress.Func) (err error) {
	const verifyFirstSize = 16 * download.ResumableSize
	report.Report(blob.Descriptor, progress.Queued, progress.Started)
	if blob.Size > verifyFirstSize {
		blob.Progress = report
		_, err = blob.Stream(ctx, w)
	} else {
		var data []byte
		data, err = blob.Bytes(ctx, verifyFirstSize)
		if err == nil {
			_, err = w.Write(data)
		}
	}
	if err == nil {
		report.Report(blob.Descriptor, progress.Done)
	}
	return err
}
