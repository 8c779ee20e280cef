package download

import (
	"bytes"
	"context"
	"errors"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"sync/atomic"
	"testing"

	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/store"
)

var errCut = errors.New("cut")

// flaky serves data until its budget of bytes is spent.
type flaky struct {
	data     []byte
	noRanges bool
	budget   atomic.Int64
	served   atomic.Int64
}

func (f *flaky) blob() store.Blob {
	return store.Blob{Descriptor: oci.Describe("", f.data), Open: func(_ context.Context, from, to int64) (io.ReadCloser, error) {
		if f.noRanges && to < int64(len(f.data)) {
			return nil, store.ErrNoRanges
		}
		return io.NopCloser(&flakyReader{f, bytes.NewReader(f.data[from:to])}), nil
	}}
}

type flakyReader struct {
	source *flaky
	rest   io.Reader
}

func (r *flakyReader) Read(p []byte) (int, error) {
	if r.source.budget.Add(-int64(len(p))) < 0 {
		return 0, errCut
	}
	n, err := r.rest.Read(p)
	r.source.served.Add(int64(n))
	return n, err
}

func TestCutsAtRandomPlacesFetchNothingTwice(t *testing.T) {
	data := make([]byte, 2*minPieceSize+12345)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data)
	for seed := range uint64(8) {
		random := rand.New(rand.NewPCG(seed, 0))
		source, path := &flaky{data: data}, filepath.Join(t.TempDir(), "partial")
		blob, err := source.blob(), errCut
		for errors.Is(err, errCut) {
			source.noRanges = seed%4 == 0
			source.budget.Store(random.Int64N(minPieceSize))
			err = intoPath(t, blob, path)
		}
		got, _ := os.ReadFile(path)
		if err != nil || !bytes.Equal(got, data) || source.served.Load() != int64(len(data)) {
			t.Errorf("seed %d: %d bytes after %d were served: %v", seed, len(got), source.served.Load(), err)
		}
	}
}

func TestWhatAnEarlierRunLeftIsNotTrusted(t *testing.T) {
	source := &flaky{data: bytes.Repeat([]byte("content "), ResumableSize)}
	source.budget.Store(1 << 40)
	// Each claims, by its length or its counters, to hold everything.
	for _, size := range []int{len(source.data), len(source.data) + counterSize, len(source.data) + 99} {
		path := filepath.Join(t.TempDir(), "partial")
		err := errors.Join(os.WriteFile(path, bytes.Repeat([]byte{0xff}, size), 0o600), intoPath(t, source.blob(), path))
		if got, _ := os.ReadFile(path); err != nil || !bytes.Equal(got, source.data) {
			t.Errorf("%d bytes of rubbish: %v", size, err)
		}
	}
}

func intoPath(t *testing.T, blob store.Blob, path string) error {
	f, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		t.Fatal(err)
	}
	defer f.Close()
	return ToFile(t.Context(), blob, f)
}
