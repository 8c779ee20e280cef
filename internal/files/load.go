package files

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"time"
	"unicode/utf8"

	"github.com/opencontainers/go-digest"
	ocispec "github.com/opencontainers/image-spec/specs-go/v1"
	"golang.org/x/text/unicode/norm"

	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/notice"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/parallel"
	"github.com/affix-oci/affix/internal/progress"
	"github.com/affix-oci/affix/internal/reference"
	"github.com/affix-oci/affix/internal/safefile"
	"github.com/affix-oci/affix/internal/store"
)

// Layer annotations. The first two are how oras marks a directory.
const (
	annotationUnpack     = "io.deis.oras.content.unpack"
	annotationTarDigest  = "io.deis.oras.content.digest"
	annotationExecutable = "io.github.affix-oci.executable"
)

const (
	// A file of at least this size is hashed while it is uploaded, to avoid reading it twice.
	hashLaterSize = 16 << 20
	loadWorkers   = 8
)

// ErrAbsolutePath reports a file that would get an absolute name.
var ErrAbsolutePath = fault.Usage.Errorf("the path is absolute, so a pull would write the file to that same path")

// Loader makes blobs of files. Close it once they are stored.
type Loader struct {
	AllowAbsolute bool
	// FixedTime, if set, replaces the file times inside directories.
	FixedTime *time.Time
	Stdin     io.Reader
	StdinName string
	Progress  progress.Func

	given map[string]map[string]string // annotations, by clean name

	// packing allows one directory at a time, since each uses all cores and large
	// buffers. They all go into packed, so that any number of them take one open file.
	packing sync.Mutex
	packed  *os.File

	mu        sync.Mutex
	temporary []*safefile.Scratch
}

// Annotate gives annotations to the file of this name, over those that it has.
func (l *Loader) Annotate(name string, annotations map[string]string) {
	if l.given == nil {
		l.given = map[string]map[string]string{}
	}
	name = CleanName(name)
	if l.given[name] == nil {
		l.given[name] = map[string]string{}
	}
	maps.Copy(l.given[name], annotations)
}

// Name is the title that a file gets unless it is annotated with another.
func (l *Loader) Name(arg Argument) string {
	if arg.Path == Stdin {
		return cmp.Or(l.StdinName, "stdin")
	}
	return filepath.ToSlash(filepath.Clean(arg.Path))
}

// Layers returns a titled blob for each argument.
func (l *Loader) Layers(ctx context.Context, args []Argument) ([]store.Blob, error) {
	annotations, err := l.annotate(ctx, args)
	if err != nil {
		return nil, err
	}
	// Duplicates must be found before the upload, by their digests. Only files of equal size can be duplicates.
	sizes := map[int64]int{}
	for i, arg := range args {
		l.Progress.Report(oci.Descriptor{Annotations: annotations[i]}, progress.Preparing)
		if info, err := os.Stat(arg.Path); err == nil {
			sizes[info.Size()]++
		}
	}
	blobs := make([]store.Blob, len(args))
	err = parallel.Limited(ctx, loadWorkers, parallel.Indexes(len(args)), func(ctx context.Context, i int) error {
		blob, err := l.layer(ctx, args[i], oci.Title(oci.Descriptor{Annotations: annotations[i]}))
		if err == nil && (blob.Size < hashLaterSize || sizes[blob.Size] > 1) {
			err = Hash(ctx, &blob)
		}
		chosen := map[string]string{}
		maps.Copy(chosen, blob.Annotations)
		maps.Copy(chosen, annotations[i]) // what the user states wins
		blob.Annotations = chosen
		blobs[i] = blob
		return err
	})
	return blobs, err
}

// annotate names each file and gathers the annotations that the user gave it.
func (l *Loader) annotate(ctx context.Context, args []Argument) ([]map[string]string, error) {
	unused := maps.Clone(l.given)
	titles := map[string]bool{}
	var all []map[string]string
	for _, arg := range args {
		name := l.Name(arg)
		if arg.Path == Stdin {
			if titles[Stdin] {
				return nil, fault.Usage.Errorf("standard input can be read only once")
			}
			titles[Stdin] = true
		}
		annotations := map[string]string{ocispec.AnnotationTitle: name}
		maps.Copy(annotations, l.given[CleanName(name)])
		delete(unused, CleanName(name))
		title := annotations[ocispec.AnnotationTitle]
		switch {
		case arg.Path == "":
			return nil, fault.Usage.Errorf("a file name is empty")
		case !utf8.ValidString(title):
			return nil, fault.Usage.Errorf("the name %q is not UTF-8, which a manifest cannot hold; rename the file", title)
		case !l.AllowAbsolute && (strings.HasPrefix(title, "/") || reference.HasDrive(title)):
			return nil, fmt.Errorf("%s: %w", title, ErrAbsolutePath)
		case titles[title]:
			return nil, fault.Usage.Errorf("two files have the name %q", title)
		case strings.HasPrefix(title, "../"):
			notice.Warnf(ctx, "the name %s leads outside the output directory, so pulling it needs --allow-path-traversal", title)
		}
		titles[title] = true
		all = append(all, annotations)
	}
	for _, path := range slices.Sorted(maps.Keys(unused)) {
		notice.Warnf(ctx, "the annotations for %q match no file", path)
	}
	return all, nil
}

// CleanName reduces the spellings of a file name to one, for comparison.
func CleanName(path string) string {
	return norm.NFC.String(filepath.ToSlash(filepath.Clean(path)))
}

func (l *Loader) layer(ctx context.Context, arg Argument, title string) (store.Blob, error) {
	info, err := os.Stat(arg.Path)
	if arg.Path != Stdin && err == nil && info.IsDir() {
		blob, err := l.packDirectory(ctx, arg.Path, title)
		blob.MediaType = cmp.Or(arg.MediaType, ocispec.MediaTypeImageLayerGzip)
		return blob, err
	}
	blob, err := l.Content(ctx, arg.Path)
	if err != nil && arg.MediaType != "" && !oci.IsMediaType(arg.MediaType) {
		err = fmt.Errorf("%w; there is no file named %s:%s either", err, arg.Path, arg.MediaType)
	}
	blob.MediaType = cmp.Or(arg.MediaType, ocispec.MediaTypeImageLayer)
	if err == nil && arg.Path != Stdin && info.Mode().IsRegular() && info.Mode()&0o100 != 0 {
		blob.Annotations = map[string]string{annotationExecutable: "true"}
	}
	return blob, err
}

// Content returns a file, a pipe or standard input as a blob. The digest of a
// regular file is left to Hash, or to the store.
func (l *Loader) Content(ctx context.Context, path string) (store.Blob, error) {
	if path == Stdin {
		return l.Spool(ctx, l.Stdin)
	}
	f, err := os.Open(path)
	if err != nil {
		return store.Blob{}, fault.Usage.Wrap(err)
	}
	defer f.Close()
	info, err := f.Stat()
	switch {
	case err != nil:
		return store.Blob{}, err
	case info.IsDir():
		return store.Blob{}, fault.Usage.Errorf("%s is a directory, and a file is needed", path)
	case !info.Mode().IsRegular():
		return l.Spool(ctx, f)
	}
	return fileBlob(f)
}

// Hash fills in the digest of blob if it has none.
func Hash(ctx context.Context, blob *store.Blob) (err error) {
	if blob.Digest == "" {
		quiet := *blob
		quiet.Progress = nil
		blob.Digest, err = quiet.Stream(ctx, io.Discard)
	}
	return err
}

// HashIfSmall is Hash, except for a blob that is better hashed while it is sent.
func HashIfSmall(ctx context.Context, blob *store.Blob) error {
	if blob.Size >= hashLaterSize {
		return nil
	}
	return Hash(ctx, blob)
}

// Spool returns what is left of r as a blob.
func (l *Loader) Spool(ctx context.Context, r io.Reader) (store.Blob, error) {
	f, err := l.temporaryFile()
	if err != nil {
		return store.Blob{}, err
	}
	return spool(ctx, f, func(w io.Writer) error {
		_, err := io.Copy(w, r)
		return err
	})
}

// temporaryFile returns a file that lasts until Close.
func (l *Loader) temporaryFile() (*os.File, error) {
	f, err := safefile.NewScratch()
	if err != nil {
		return nil, err
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.temporary = append(l.temporary, f)
	return f.File, nil
}

// spool adds what produce writes to the end of f, so that an upload can be repeated.
func spool(ctx context.Context, f *os.File, produce func(io.Writer) error) (store.Blob, error) {
	start, err := f.Seek(0, io.SeekEnd)
	if err != nil {
		return store.Blob{}, err
	}
	digester := digest.Canonical.Digester()
	var size int64
	err = produce(store.WriterFunc(func(p []byte) (int, error) {
		size += int64(len(p))
		n, err := io.MultiWriter(f, digester.Hash()).Write(p)
		return n, errors.Join(err, ctx.Err())
	}))
	return store.Blob{
		Descriptor: oci.Descriptor{Digest: digester.Digest(), Size: size},
		Open: func(_ context.Context, from, to int64) (io.ReadCloser, error) {
			return io.NopCloser(io.NewSectionReader(f, start+from, to-from)), nil
		},
	}, err
}

// Close removes the temporary files.
func (l *Loader) Close() {
	for _, f := range l.temporary {
		_ = f.Close()
	}
}
