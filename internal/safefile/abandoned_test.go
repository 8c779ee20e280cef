package safefile

import (
	"io"
	"os"
	"path/filepath"
	"testing"
)

func TestTheNextRunRemovesOnlyWhatAKilledRunLeft(t *testing.T) {
	dir := t.TempDir()
	path := filepath.Join(dir, "app.tar")
	start := func(path string, killed bool) string {
		f, release, err := tempFor(path, dir)
		if err != nil {
			t.Fatal(err)
		}
		end := func() { _ = f.Close(); release() }
		if killed {
			end()
		} else {
			t.Cleanup(end)
		}
		return f.Name()
	}
	stays := map[string]bool{start(path, false): true, start(path+".other", true): true, start(path, true): false}
	if err := ReplaceLarge(path, func(io.Writer) error { return nil }); err != nil {
		t.Fatal(err)
	}
	for name, want := range stays {
		if _, err := os.Stat(name); (err == nil) != want {
			t.Errorf("%s should stay: %t, got %v", name, want, err)
		}
	}
}
