package layout

import (
	"context"
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/opencontainers/go-digest"
	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/affix-oci/affix/internal/budget"
	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/notice"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/progress"
	"github.com/affix-oci/affix/internal/safefile"
	"github.com/affix-oci/affix/internal/store"
)

const (
	downloadPrefix = "download-"
	lockSuffix     = ".lock"
	partialSuffix  = ".partial"
	// downloadSize is the smallest blob whose partial download is kept for a later run.
	downloadSize = 1 << 20
)

func blobName(d digest.Digest) string {
	return ocispec.ImageBlobsDir + "/" + d.Algorithm().String() + "/" + d.Encoded()
}

func (l *Layout) blobPath(d digest.Digest) string {
	return filepath.Join(l.path, filepath.FromSlash(blobName(d)))
}

func (l *Layout) missing(d digest.Digest, err error) error {
	switch {
	case !errors.Is(err, fs.ErrNotExist):
		return err
	case l.base.Has(d):
		return fault.NotFound.Errorf("%s %w; restore %s first", l.path, ErrLeftToBase, l.base.Name)
	}
	return fault.NotFound.Errorf("%s not found in the layout %s", d, l.path)
}

// StatBlob implements store.Store.
func (l *Layout) StatBlob(_ context.Context, d digest.Digest) (int64, error) {
	defer l.budget.Read()()
	f, err := l.files.open(blobName(d))
	if err != nil {
		return 0, l.missing(d, err)
	}
	return f.Size(), f.Close()
}

// ReadBlob implements store.Store.
func (l *Layout) ReadBlob(_ context.Context, desc oci.Descriptor, from, to int64) (io.ReadCloser, error) {
	f, err := l.files.open(blobName(desc.Digest))
	if err != nil {
		return nil, l.missing(desc.Digest, err)
	}
	if f.Size() != desc.Size {
		_ = f.Close()
		return nil, store.SizeMismatch(desc, f.Size())
	}
	return store.Section{SectionReader: io.NewSectionReader(f, from, to-from), Closer: f}, nil
}

// CheckBlob implements store.Store by hashing the blob. A delta may lack the blobs of its base.
func (l *Layout) CheckBlob(ctx context.Context, desc oci.Descriptor) error {
	err := l.verify(ctx, desc)
	if fault.NotFound.Matches(err) && l.base.Has(desc.Digest) {
		notice.Infof(ctx, "%s is a delta, so the blobs that it leaves to %s are not checked", l.path, l.base.Name)
		return nil
	}
	return err
}

func (l *Layout) verify(ctx context.Context, desc oci.Descriptor) error {
	desc.Data = nil
	size, err := l.StatBlob(ctx, desc.Digest)
	switch {
	case err != nil:
	case size != desc.Size:
		err = store.SizeMismatch(desc, size)
	case oci.Verifiable(desc.Digest) == nil: // of any other, the size is all that can be checked
		_, err = store.BlobIn(l, desc).Stream(ctx, io.Discard)
	}
	return err
}

// has hashes what is in place, so that pushing again mends a corrupt blob.
func (l *Layout) has(ctx context.Context, desc oci.Descriptor) (bool, error) {
	if desc.Digest == "" {
		return false, nil
	}
	err := l.verify(ctx, desc)
	return err == nil, failure(err)
}

// needs reports whether a blob has to be written. That also mends one which the disk no longer gives.
func (l *Layout) needs(ctx context.Context, desc oci.Descriptor) bool {
	has, err := l.has(ctx, desc)
	if err != nil && ctx.Err() == nil {
		notice.Warnf(ctx, "writing a blob that may be there already: %v", err)
	}
	return !has
}

// PutBlob implements store.Store.
func (l *Layout) PutBlob(ctx context.Context, blob store.Blob) (d digest.Digest, err error) {
	if l.opts.Access == store.Read {
		return "", errReadOnly
	}
	l.locks.writing.RLock()
	defer l.locks.writing.RUnlock()
	ctx, release, err := budget.Blob(ctx, blob.BufferSize())
	if err != nil {
		return "", err
	}
	defer release()
	if !l.needs(ctx, blob.Descriptor) {
		blob.Progress.Report(blob.Descriptor, progress.Exists)
		return blob.Digest, nil
	}
	blob.Progress.Report(blob.Descriptor, progress.Started)
	if l.opts.Download != nil && blob.Origin != nil && blob.Size >= downloadSize {
		err = l.download(ctx, blob)
	} else {
		blob.Digest, err = l.write(ctx, blob)
	}
	if err != nil {
		return "", err
	}
	blob.Progress.Report(blob.Descriptor, progress.Done)
	return blob.Digest, nil
}

func (l *Layout) write(ctx context.Context, blob store.Blob) (digest.Digest, error) {
	f, err := safefile.Temp(l.work())
	if err != nil {
		return "", err
	}
	defer safefile.Discard(f)
	d, err := blob.Stream(ctx, f)
	if err != nil {
		return "", err
	}
	return d, l.install(f, d)
}

// download keeps its file under the blob's own name, for a later run to continue.
func (l *Layout) download(ctx context.Context, blob store.Blob) error {
	name := downloadPrefix + blob.Digest.Encoded()
	unlock, err := l.locks.lock(ctx, name+lockSuffix)
	if err != nil {
		return err
	}
	defer unlock()
	if l.needs(ctx, blob.Descriptor) {
		f, err := os.OpenFile(filepath.Join(l.work(), name+partialSuffix), os.O_RDWR|os.O_CREATE, 0o666)
		if err != nil {
			return err
		}
		defer f.Close()
		if err := l.opts.Download(ctx, blob, f); err != nil {
			return err
		}
		if err := l.install(f, blob.Digest); err != nil {
			return err
		}
	}
	// The lock file can go, since any process that locks this name next finds the blob in place.
	_ = os.Remove(filepath.Join(l.work(), name+lockSuffix))
	return nil
}

func (l *Layout) install(f *os.File, d digest.Digest) error {
	dir := filepath.Dir(l.blobPath(d))
	if err := os.MkdirAll(dir, 0o777); err != nil {
		return err
	}
	if err := safefile.Install(f, l.blobPath(d)); err != nil {
		return err
	}
	l.unsynced.Store(dir, true)
	return nil
}

// DeleteBlob implements store.Store. The blob goes whether or not it is in use, unless another repository of a bundle uses it.
func (l *Layout) DeleteBlob(ctx context.Context, d digest.Digest) error {
	if _, err := l.StatBlob(ctx, d); err != nil {
		return err
	}
	if l.repository != "" {
		if err := l.checkOwnBlob(d); err != nil {
			return err
		}
	}
	return l.stage(func(s *staging) { s.blobDeletes = append(s.blobDeletes, d) })
}
