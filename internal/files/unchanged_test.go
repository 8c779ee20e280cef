//go:build unix

package files

import (
	"context"
	"errors"
	"io"
	"os"
	"path/filepath"
	"testing"
	"time"
)

func TestADirectoryIsFetchedOnlyIfItDiffers(t *testing.T) {
	for _, title := range []string{"site", "deep/site", "."} {
		t.Run(title, func(t *testing.T) {
			source, out := t.TempDir(), filepath.Join(t.TempDir(), "out")
			must(t, errors.Join(os.MkdirAll(filepath.Join(source, "sub", "empty"), 0o755), os.WriteFile(filepath.Join(source, "sub", "page"), []byte("right"), 0o644),
				os.Symlink("sub/page", filepath.Join(source, "link")), os.Chmod(source, 0o755), os.Mkdir(out, 0o755), os.Chmod(out, 0o755)))
			past := time.Unix(1e9, 0)
			loader := Loader{FixedTime: &past, AllowAbsolute: true}
			defer loader.Close()
			loader.Annotate(source, map[string]string{"org.opencontainers.image.title": title})
			layers, err := loader.Layers(t.Context(), []Argument{{Path: source}})
			must(t, err)
			fetches := func() (fetched bool) {
				blob := layers[0]
				blob.Open = func(ctx context.Context, from, to int64) (io.ReadCloser, error) {
					fetched = true
					return layers[0].Open(ctx, from, to)
				}
				must(t, Save(t.Context(), []File{{blob, title}}, SaveOptions{Dir: out}))
				if got, err := os.ReadFile(filepath.Join(out, title, "link")); string(got) != "right" {
					t.Fatalf("the page is %q, %v", got, err)
				}
				return fetched
			}
			page, link := filepath.Join(out, title, "sub", "page"), filepath.Join(out, title, "link")
			for _, change := range []struct {
				name string
				make func() error
			}{
				{"nothing there", func() error { return nil }},
				{"same size and time", func() error {
					return errors.Join(os.WriteFile(page, []byte("wrong"), 0o644), os.Chtimes(page, past, past))
				}},
				{"file missing", func() error { return os.Remove(page) }},
				{"another link", func() error { return errors.Join(os.Remove(link), os.Symlink("sub", link)) }},
				{"executable", func() error { return os.Chmod(page, 0o755) }},
			} {
				must(t, change.make())
				if first, second, third := fetches(), fetches(), fetches(); !first || second || third {
					t.Errorf("%s: fetched %v, then %v and %v", change.name, first, second, third)
				}
			}
		})
	}
}
