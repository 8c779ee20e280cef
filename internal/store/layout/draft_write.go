package layout

import (
	"archive/tar"
	"bufio"
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"path"
	"path/filepath"
	"slices"

	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/affix-oci/affix/internal/compression"
	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/notice"
	"github.com/affix-oci/affix/internal/parallel"
	"github.com/affix-oci/affix/internal/progress"
	"github.com/affix-oci/affix/internal/safefile"
	"github.com/affix-oci/affix/internal/store"
	"github.com/affix-oci/affix/internal/store/readahead"
)

// WriteFile writes the draft as an archive that replaces path, and returns its size.
// It needs no more room than that. After a failure, path is as it was.
func (d *Draft) WriteFile(ctx context.Context, path string, report progress.Func) (size int64, err error) {
	if err := os.MkdirAll(filepath.Dir(path), 0o777); err != nil {
		return 0, err
	}
	format, _ := ArchiveFormat(path)
	target, isReplaceable := safefile.Target(path)
	if !isReplaceable {
		return 0, fault.Usage.Errorf("%s is not a plain file, and cannot be replaced; --output - writes an archive to a pipe", path)
	}
	err = safefile.ReplaceLarge(target, func(w io.Writer) (err error) {
		size, err = d.WriteTar(ctx, w, format, report)
		return err
	})
	return size, err
}

// WriteTar fetches and verifies the blobs, streams the archive to w, and returns its
// size. index.json comes after the blobs, so an archive that was cut short is no layout.
func (d *Draft) WriteTar(ctx context.Context, w io.Writer, format compression.Format, report progress.Func) (size int64, _ error) {
	buffered := bufio.NewWriterSize(store.WriterFunc(func(p []byte) (int, error) {
		size += int64(len(p))
		return w.Write(p)
	}), 2*store.CopyBufferSize)
	// One gzip member or zstd frame, since some readers of streams stop after the first. Both compressors pass quickly over what is compressed already.
	compressed, err := format.NewWriter(buffered)
	if err != nil {
		return 0, err
	}
	archive := &tarWriter{tar.NewWriter(compressed)}
	if err = archive.addBlobs(ctx, d.plainBlobs(), report); err == nil {
		err = archive.finish(d)
	}
	if err = cmp.Or(err, compressed.Close()); err != nil {
		return 0, err
	}
	if err := buffered.Flush(); err != nil {
		return 0, err
	}
	if unpacked := d.TarSize(); unpacked > compression.DefaultLimit(size) {
		notice.Warnf(ctx, "the archive compresses so well that it is over the limit for unpacking; read it with --max-unpack-size %dMiB", unpacked>>20+1)
	}
	return size, nil
}

// TarSize returns the size of the archive without compression.
func (d *Draft) TarSize() (size int64) {
	blobs := d.plainBlobs()
	count := store.WriterFunc(func(p []byte) (int, error) {
		size += int64(len(p))
		return len(p), nil
	})
	// Counting cannot fail.
	for _, blob := range blobs {
		_ = tar.NewWriter(count).WriteHeader(blobHeader(blob))
		size += (blob.Size + tarBlock - 1) / tarBlock * tarBlock
	}
	rest := &tarWriter{tar.NewWriter(count)}
	_ = cmp.Or(rest.addDirectories(blobs), rest.finish(d))
	return size
}

const tarBlock = 512

func blobHeader(blob store.Blob) *tar.Header {
	return &tar.Header{Name: blobName(blob.Digest), Size: blob.Size, Mode: 0o644}
}

func (d *Draft) plainBlobs() (blobs []store.Blob) {
	for _, blob := range d.Blobs() {
		blobs = append(blobs, blob.Blob)
	}
	return blobs
}

type tarWriter struct{ *tar.Writer }

func (w *tarWriter) addDirectories(blobs []store.Blob) error {
	dirs := []string{ocispec.ImageBlobsDir}
	for _, blob := range blobs {
		if dir := path.Dir(blobName(blob.Digest)); !slices.Contains(dirs, dir) {
			dirs = append(dirs, dir)
		}
	}
	for _, dir := range dirs {
		if err := w.WriteHeader(&tar.Header{Typeflag: tar.TypeDir, Name: dir + "/", Mode: 0o755}); err != nil {
			return err
		}
	}
	return nil
}

func (w *tarWriter) addBlobs(ctx context.Context, blobs []store.Blob, report progress.Func) error {
	for _, blob := range blobs {
		report.Report(blob.Descriptor, progress.Queued)
	}
	if err := w.addDirectories(blobs); err != nil {
		return err
	}
	content := readahead.ForArchive(ctx, blobs)
	defer func() { _ = content.Close() }()
	for _, blob := range blobs {
		blob.Progress = report
		blob.Open = func(context.Context, int64, int64) (io.ReadCloser, error) { return io.NopCloser(content), nil }
		report.Report(blob.Descriptor, progress.Started)
		if err := w.addBlob(ctx, blob); err != nil {
			return fmt.Errorf("blob %s: %w", blob.Digest, err)
		}
		report.Report(blob.Descriptor, progress.Done)
	}
	return nil
}

func (w *tarWriter) addBlob(ctx context.Context, blob store.Blob) error {
	if err := w.WriteHeader(blobHeader(blob)); err != nil {
		return err
	}
	_, err := blob.Stream(ctx, w)
	return err
}

// finish adds the files that describe the blobs.
func (w *tarWriter) finish(d *Draft) error {
	index, err := d.index().encode()
	if err != nil {
		return err
	}
	if d.base != nil {
		base, _ := json.Marshal(d.base) // strings always encode
		if err := w.addFile(baseFile, base); err != nil {
			return err
		}
	}
	return cmp.Or(w.addFile(ocispec.ImageIndexFile, index), w.addFile(ocispec.ImageLayoutFile, []byte(marker)), w.Close())
}

func (w *tarWriter) addFile(name string, data []byte) error {
	if err := w.WriteHeader(&tar.Header{Name: name, Size: int64(len(data)), Mode: 0o644}); err != nil {
		return err
	}
	_, err := w.Write(data)
	return err
}

// Add writes the repositories of a draft to a layout directory. A name that the
// layout has already moves to the new manifest, and the old one stays without a name.
func (l *Layout) Add(ctx context.Context, d *Draft, report progress.Func) error {
	blobs := d.plainBlobs()
	for _, blob := range blobs {
		report.Report(blob.Descriptor, progress.Queued)
	}
	err := parallel.Each(ctx, blobs, func(ctx context.Context, blob store.Blob) error {
		blob.Progress = report
		if _, err := l.PutBlob(ctx, blob); err != nil {
			return fmt.Errorf("blob %s: %w", blob.Digest, err)
		}
		return nil
	})
	if err != nil {
		return err
	}
	if err := l.stage(func(s *staging) { s.bundled = append(s.bundled, d.index().entries...) }); err != nil {
		return err
	}
	return l.Commit(ctx)
}
