package readahead

import (
	"bytes"
	"context"
	"errors"
	"io"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/affix-oci/affix/internal/budget"
	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/store"
)

const mib = 1 << 20

var noise = sync.OnceValue(func() []byte {
	data := make([]byte, 120*mib+123)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data)
	return data
})

// server serves 25 MiB a second on each connection, on the fake clock of synctest.
type server struct {
	noRanges bool
	// limit, if set, bounds the open requests as a host's limit does.
	limit int
	slots chan struct{}
	// failAt, if set, cuts every request that reaches this offset.
	failAt           int64
	requests, served atomic.Int64
}

var errCut = errors.New("cut")

func (s *server) blob(data []byte) store.Blob {
	if s.limit > 0 && s.slots == nil {
		s.slots = make(chan struct{}, s.limit)
	}
	return store.Blob{Descriptor: oci.Descriptor{Size: int64(len(data))}, Open: func(ctx context.Context, from, to int64) (io.ReadCloser, error) {
		if s.slots != nil {
			select {
			case s.slots <- struct{}{}:
			case <-ctx.Done():
				return nil, ctx.Err()
			}
		}
		s.requests.Add(1)
		time.Sleep(20 * time.Millisecond)
		if s.noRanges && to < int64(len(data)) {
			return nil, store.ErrNoRanges
		}
		return &body{s, ctx, data[:to], from}, nil
	}}
}

type body struct {
	server *server
	ctx    context.Context
	data   []byte
	at     int64
}

func (b *body) Read(p []byte) (int, error) {
	n := copy(p[:min(len(p), 256<<10)], b.data[b.at:])
	switch failAt := b.server.failAt; {
	case b.ctx.Err() != nil:
		return 0, b.ctx.Err()
	case n == 0:
		return 0, io.EOF
	case failAt > 0 && b.at+int64(n) > failAt:
		return 0, errCut
	}
	time.Sleep(time.Duration(n) * time.Second / (25 * mib))
	b.at += int64(n)
	b.server.served.Add(int64(n))
	return n, nil
}

func (b *body) Close() error {
	if b.server.slots != nil {
		<-b.server.slots
	}
	return nil
}

// shared is the budget of all readers in these tests.
var shared = budget.New(1 << 20)

func upload(t *testing.T, blob store.Blob, from int64) io.ReadCloser {
	r, err := ForUpload(blob).Open(budget.To(t.Context(), shared), from, blob.Size)
	if err != nil {
		t.Fatal(err)
	}
	return r
}

// consume reads r at a rate in MiB a second, and requires that it holds want.
// As with a socket, a write waits only when 2 MiB are queued.
func consume(t *testing.T, r io.ReadCloser, rate time.Duration, want []byte) (took time.Duration, err error) {
	defer r.Close()
	start := time.Now()
	timeFor := func(bytes int) time.Duration { return time.Duration(bytes) * time.Second / (rate * mib) }
	drained := start
	_, err = io.CopyBuffer(store.WriterFunc(func(p []byte) (int, error) {
		if !bytes.HasPrefix(want, p) {
			return 0, errors.New("wrong bytes")
		}
		want = want[len(p):]
		drained = time.Now().Add(max(0, time.Until(drained)) + timeFor(len(p)))
		time.Sleep(time.Until(drained) - timeFor(2*mib))
		return len(p), nil
	}), r, make([]byte, store.CopyBufferSize))
	if err == nil && len(want) > 0 {
		t.Errorf("%d bytes are missing", len(want))
	}
	return time.Since(start), err
}

// simulate also requires that the whole budget is free afterwards.
func simulate(t *testing.T, test func(t *testing.T)) {
	synctest.Test(t, test)
	release, ok := shared.TryAhead(budget.AheadMemory)
	if !ok {
		t.Fatal("a part of the budget was not given back")
	}
	release()
}

func TestStreamsAreAddedOnlyWhereTheyHelp(t *testing.T) {
	for name, c := range map[string]struct {
		server       *server
		rate         time.Duration
		mostRequests int64
		mostTime     time.Duration
	}{
		"fast target":    {&server{}, 1000, 31, 2 * time.Second},
		"slow target":    {&server{}, 10, 1, time.Minute},
		"equal rates":    {&server{}, 25, 14, 5 * time.Second},
		"no ranges":      {&server{noRanges: true}, 1000, 2, time.Minute},
		"a limit of one": {&server{limit: 1}, 1000, 1, time.Minute},
		"a limit of two": {&server{limit: 2}, 1000, 31, 4 * time.Second},
	} {
		simulate(t, func(t *testing.T) {
			took, err := consume(t, upload(t, c.server.blob(noise()), 7), c.rate, noise()[7:])
			requests, extra := c.server.requests.Load(), c.server.served.Load()-int64(len(noise()))
			if err != nil || requests > c.mostRequests || took > c.mostTime || extra > mib {
				t.Errorf("%s: %d requests, %d bytes too many, in %s: %v", name, requests, extra, took, err)
			}
		})
	}
}

func TestReadersShareTheBudget(t *testing.T) {
	simulate(t, func(t *testing.T) {
		var readers sync.WaitGroup
		for range 20 {
			readers.Go(func() {
				if _, err := consume(t, upload(t, new(server).blob(noise()[:40*mib]), 0), 1000, noise()[:40*mib]); err != nil {
					t.Error(err)
				}
			})
		}
		readers.Wait()
	})
}

func TestManyBlobsComeInOrder(t *testing.T) {
	for _, s := range []*server{{}, {noRanges: true}, {limit: 1}, {limit: 3}} {
		simulate(t, func(t *testing.T) {
			var blobs []store.Blob
			at := 0
			for _, size := range []int{40 * mib, 0, 12*mib + 1, 5, pieceSize, pieceSize + 1, 9 * mib, 300, 1} {
				blobs = append(blobs, s.blob(noise()[at:at+size]))
				at += size
			}
			if _, err := consume(t, ForArchive(budget.To(t.Context(), shared), blobs), 1000, noise()[:at]); err != nil {
				t.Error(err)
			}
		})
	}
}

func TestFailuresAreReported(t *testing.T) {
	simulate(t, func(t *testing.T) {
		cut := &server{failAt: 70 * mib}
		if _, err := consume(t, upload(t, cut.blob(noise()), 0), 1000, noise()); !errors.Is(err, errCut) {
			t.Errorf("a source that fails: %v", err)
		}
		short := store.Blob{Descriptor: oci.Descriptor{Size: 10}, Open: func(_ context.Context, from, _ int64) (io.ReadCloser, error) {
			return io.NopCloser(bytes.NewReader(noise()[from:9])), nil
		}}
		if _, err := consume(t, ForArchive(budget.To(t.Context(), shared), []store.Blob{short}), 1000, noise()); !fault.Check.Matches(err) {
			t.Errorf("a source that ends early: %v", err)
		}
	})
}
