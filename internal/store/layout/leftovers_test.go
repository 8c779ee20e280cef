package layout_test

import (
	"bytes"
	"context"
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/store"
	"github.com/affix-oci/affix/internal/store/layout"
	"github.com/affix-oci/affix/test/rig"
)

func TestACommitSparesWhatOthersInTheProcessAreWriting(t *testing.T) {
	for _, sameLayout := range []bool{true, false} {
		dir := t.TempDir()
		seeder := &rig.Seeder{T: t, Store: rig.Layout(t, dir, layout.ByTag)}
		subject := seeder.Put(rig.Artifact{Name: "app", Tag: "v1"})
		seeder.Put(rig.Artifact{Name: "first", Subject: subject})
		seeder.Commit()
		listing, err := seeder.Store.Resolve(t.Context(), oci.ReferrersTag(subject.Digest))
		rig.Must(t, err)
		writer := seeder.Store
		if !sameLayout {
			writer = rig.Layout(t, dir, layout.ByTag)
		}

		data := []byte("slow")
		writing, proceed, done := make(chan struct{}), make(chan struct{}), make(chan error)
		go func() {
			_, err := writer.PutBlob(t.Context(), store.Blob{
				Descriptor: oci.Describe(oci.MediaTypeBytes, data),
				Open: func(context.Context, int64, int64) (io.ReadCloser, error) {
					close(writing)
					<-proceed
					return io.NopCloser(bytes.NewReader(data)), nil
				},
			})
			done <- err
		}()
		<-writing
		seeder.Put(rig.Artifact{Name: "second", Subject: subject})
		seeder.Commit()
		close(proceed)
		rig.Must(t, <-done)

		if !sameLayout {
			rig.Must(t, writer.Close())
		}
		seeder.Commit()
		if _, err := seeder.Store.StatBlob(t.Context(), listing.Digest); err == nil {
			t.Error("the next commit has not removed the superseded listing")
		}
	}
}

func TestOnlyADownloadThatCanBeContinuedOutlastsTheNextWriter(t *testing.T) {
	dir := t.TempDir()
	seeder := &rig.Seeder{T: t, Store: rig.Layout(t, dir, layout.ByEntry)}
	done, missing := "download-"+seeder.Blob([]byte("done")).Digest.Encoded(), "download-"+digest.FromString("missing").Encoded()
	for _, name := range []string{".affix-tmp-X", done + ".lock", done + ".partial", missing + ".lock", missing + ".partial"} {
		rig.Must(t, os.WriteFile(filepath.Join(dir, ".affix", name), []byte("x"), 0o666))
	}
	// The first writer is in the way while the second opens the layout.
	second := rig.Layout(t, dir, layout.ByEntry)
	rig.Must(t, errors.Join(seeder.Store.Close(), second.Close()))
	left, err := fs.Glob(os.DirFS(filepath.Join(dir, ".affix")), "*")
	if want := []string{"content.lock", missing + ".partial", "index.lock"}; !slices.Equal(left, want) {
		t.Errorf("%v, %v", left, err)
	}
}
