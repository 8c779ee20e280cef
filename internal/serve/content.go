package serve

import (
	"bytes"
	"context"
	"io"
	"net/http"
	"os"
	"strconv"
	"strings"
	"time"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/store"
)

func (r repository) sendManifest(w http.ResponseWriter, req *http.Request, name string) error {
	m, err := r.manifest(req.Context(), name)
	if err == nil {
		sendContent(w, req, m.Descriptor, bytes.NewReader(m.Raw))
	}
	return err
}

func (r repository) sendBlob(w http.ResponseWriter, req *http.Request, d digest.Digest) error {
	content, err := r.blob(req.Context(), d)
	if err != nil {
		return err
	}
	defer content.close()
	// Several ranges are read on a goroutine that can outlive the request. HTTP lets a server send the whole instead.
	if strings.Contains(req.Header.Get("Range"), ",") {
		req.Header.Del("Range")
	}
	sendContent(w, req, content.blob.Descriptor, content)
	return nil
}

// sendContent answers HEAD, Range and If-None-Match too.
func sendContent(w http.ResponseWriter, req *http.Request, desc oci.Descriptor, content io.ReadSeeker) {
	w.Header().Set("Content-Type", desc.MediaType)
	w.Header().Set("Docker-Content-Digest", string(desc.Digest))
	w.Header().Set("ETag", strconv.Quote(string(desc.Digest)))
	http.ServeContent(&contentWriter{ResponseWriter: w}, req, "", time.Time{}, content)
}

// contentWriter adapts http.ServeContent. It refuses a bad range with the spec's form of error, and sends blobs straight from their files.
type contentWriter struct {
	http.ResponseWriter
	hasRefused bool
}

func (w *contentWriter) WriteHeader(status int) {
	if w.hasRefused = status == http.StatusRequestedRangeNotSatisfiable; w.hasRefused {
		(&refusal{status, "SIZE_INVALID", "the range is not within the content"}).write(w.ResponseWriter)
	} else {
		w.ResponseWriter.WriteHeader(status)
	}
}

func (w *contentWriter) Write(p []byte) (int, error) {
	if w.hasRefused {
		return len(p), nil
	}
	return w.ResponseWriter.Write(p)
}

// ReadFrom gets the part of the content that is to be sent. Given a file, net/http lets the kernel send it, for a third of the work.
func (w *contentWriter) ReadFrom(r io.Reader) (int64, error) {
	part, isPart := r.(*io.LimitedReader)
	if !isPart {
		return io.Copy(w.ResponseWriter, r)
	}
	if blob, isBlob := part.R.(*blobReader); isBlob {
		if f := blob.file(); f != nil {
			defer f.Close()
			part.R = f
		}
	}
	return io.Copy(w.ResponseWriter, part)
}

// blobReader lets http.ServeContent seek in a blob. It is not hashed, since a client checks each blob and may want only a range.
type blobReader struct {
	ctx  context.Context
	blob store.Blob
	// content goes on from the offset read. next is where a seek has asked for.
	content    io.ReadCloser
	read, next int64
}

func (b *blobReader) open() error {
	content, err := b.blob.Open(b.ctx, b.next, b.blob.Size)
	if err == nil {
		b.close()
		b.content, b.read = content, b.next
	}
	return err
}

func (b *blobReader) Read(p []byte) (int, error) {
	if b.next != b.read {
		if err := b.open(); err != nil {
			return 0, err
		}
	}
	n, err := b.content.Read(p)
	b.read += int64(n)
	b.next = b.read
	return n, err
}

func (b *blobReader) Seek(offset int64, whence int) (int64, error) {
	switch whence {
	case io.SeekCurrent:
		offset += b.next
	case io.SeekEnd:
		offset += b.blob.Size
	}
	b.next = offset
	return offset, nil
}

// file returns the file that holds the blob, at the offset that is to be read next, or nil.
func (b *blobReader) file() *os.File {
	section, isSection := b.content.(store.Section)
	if !isSection {
		return nil
	}
	return section.Reopen(b.next - b.read)
}

func (b *blobReader) close() {
	if b.content != nil {
		_ = b.content.Close()
	}
}
