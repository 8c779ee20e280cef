package layout

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/store"
)

// flaky fails the nth use of the files.
type flaky struct {
	source
	left atomic.Int64
}

func (f *flaky) open(name string) (store.Section, error) {
	if f.left.Add(-1) == 0 {
		return store.Section{}, &fs.PathError{Op: "open", Path: name, Err: syscall.EIO}
	}
	return f.source.open(name)
}

// sample is a layout with an index whose child has no entry, a referrer in a listing, and one that is lost.
type sample struct {
	dir                          string
	index, child, referrer, lost *oci.Manifest
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func newSample(t *testing.T) (s sample) {
	ctx := t.Context()
	manifest := func(name string, subject *oci.Descriptor, children ...oci.Descriptor) *oci.Manifest {
		doc := oci.NewIndex(children)
		doc.Subject, doc.Annotations = subject, map[string]string{"name": name}
		return must(oci.Encode(doc))
	}
	s.dir, s.child = t.TempDir(), manifest("child", nil)
	s.index = manifest("index", nil, s.child.Descriptor)
	s.referrer, s.lost = manifest("referrer", &s.index.Descriptor), manifest("lost", &s.index.Descriptor)
	l := must(Open(ctx, s.dir, Options{Access: store.Create, Referrers: ByTag}))
	defer l.Close()
	must(l.PutBlob(ctx, store.BytesBlob(s.child.Descriptor, s.child.Raw)))
	changes := store.Changes{}
	changes.Add(s.referrer)
	changes.Add(s.lost)
	must(0, errors.Join(l.PutManifest(ctx, s.index, "example.com/app:v1"), l.PutManifest(ctx, s.referrer, ""), l.PutManifest(ctx, s.lost, ""),
		l.UpdateReferrers(ctx, changes), l.Commit(ctx), os.Remove(l.blobPath(s.lost.Digest))))
	return s
}

func TestAReadThatFailsIsAnErrorAndIsNotRemembered(t *testing.T) {
	ctx, s := t.Context(), newSample(t)
	for name, ask := range map[string]func(*Layout) (any, error){
		"Referrers": func(l *Layout) (any, error) {
			entries, err := l.Referrers(ctx, s.index.Digest, "")
			if err != nil {
				return nil, err
			}
			return fmt.Sprint(entries, l.ListingState(s.referrer.Digest)), nil
		},
		"HasManifest of an entry":   func(l *Layout) (any, error) { return l.HasManifest(ctx, s.index.Digest) },
		"HasManifest of a child":    func(l *Layout) (any, error) { return l.HasManifest(ctx, s.child.Digest) },
		"HasManifest of a referrer": func(l *Layout) (any, error) { return l.HasManifest(ctx, s.referrer.Digest) },
		"LostReferrers":             func(l *Layout) (any, error) { return l.LostReferrers(ctx, true) },
		"UnusedBlobs":               func(l *Layout) (any, error) { return l.UnusedBlobs(ctx) },
		"OnlyImage":                 func(l *Layout) (any, error) { return l.OnlyImage(ctx) },
		"Strays":                    func(l *Layout) (any, error) { return l.Strays() },
		"a repository": func(l *Layout) (any, error) {
			return l.Repository("example.com/app").Resolve(ctx, string(s.referrer.Digest))
		},
	} {
		var want string
		for n := int64(0); ; n++ {
			files := &flaky{source: must(Open(ctx, s.dir, Options{})).files}
			files.left.Store(n)
			l := &Layout{path: s.dir, opts: Options{Referrers: ByTag}, files: files}
			got, err := ask(l)
			if n == 0 {
				want = fmt.Sprint(must(got, err))
				continue
			}
			if files.left.Load() > 0 {
				break
			}
			if !errors.Is(err, syscall.EIO) {
				t.Errorf("%s, when read %d fails: %v, %v", name, n, got, err)
			}
			if got, err := ask(l); err != nil || fmt.Sprint(got) != want {
				t.Errorf("%s, after read %d has failed: %v, %v", name, n, got, err)
			}
		}
	}
}

func TestACancelledScanIsNotRemembered(t *testing.T) {
	s := newSample(t)
	l := must(Open(t.Context(), s.dir, Options{}))
	cancelled, cancel := context.WithCancel(t.Context())
	cancel()
	if _, err := l.Referrers(cancelled, s.index.Digest, ""); err == nil {
		t.Error("no error")
	}
	if entries, err := l.Referrers(t.Context(), s.index.Digest, ""); err != nil || len(entries) != 1 {
		t.Error(entries, err)
	}
}

func TestAChildNeedsNoEntryButMustBeIntactAndLedTo(t *testing.T) {
	ctx, s := t.Context(), newSample(t)
	l := must(Open(ctx, s.dir, Options{Access: store.Write}))
	defer l.Close()
	stray := must(oci.Encode(oci.NewIndex(nil)))
	must(l.PutBlob(ctx, store.BytesBlob(stray.Descriptor, stray.Raw)))
	for m, want := range map[*oci.Manifest]bool{s.child: true, stray: false, s.referrer: false} {
		if has := must(l.HasManifest(ctx, m.Digest)); has != want {
			t.Errorf("%s: %t", m.Raw, has)
		}
	}
	must(0, os.WriteFile(l.blobPath(s.child.Digest), stray.Raw, 0o666))
	if must(l.HasManifest(ctx, s.child.Digest)) {
		t.Error("a damaged child counts")
	}
}
