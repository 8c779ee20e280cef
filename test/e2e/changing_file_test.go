//go:build unix

package e2e

import (
	"errors"
	"net/http"
	"os"
	"testing"

	"github.com/affix-oci/affix/test/rig"
)

func TestAFileThatChangesDuringAPushTagsNothing(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		size int
		args func(repository string) []string
	}{
		"large":  {32 * mib, func(r string) []string { return []string{"push", r + ":v1", "file"} }},
		"medium": {mib, func(r string) []string { return []string{"push", r + ":v1", "file"} }},
		"small":  {100, func(r string) []string { return []string{"push", r + ":v1", "file"} }},
		"config": {100, func(r string) []string { return []string{"push", r + ":v1", "--config", "file"} }},
		"blob":   {32 * mib, func(r string) []string { return []string{"blob", "push", r, "file"} }},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			sh := newShell(t)
			sh.write("file", make([]byte, c.size))
			info, err := os.Stat(sh.path("file"))
			rig.Must(t, err)
			edit := func() {
				f, err := os.OpenFile(sh.path("file"), os.O_WRONLY, 0)
				_, first := f.WriteAt([]byte("x"), 0)
				_, last := f.WriteAt([]byte("x"), int64(c.size-1))
				if err := errors.Join(err, first, last, f.Close(), os.Chtimes(f.Name(), info.ModTime(), info.ModTime())); err != nil {
					t.Error(err)
				}
			}
			habit := rig.AfterBytes(mib, func(*http.Request) bool { edit(); return false })
			if c.size <= mib {
				habit = rig.On("HEAD .*/blobs/", func(w http.ResponseWriter, r *http.Request, next http.Handler) { edit(); next.ServeHTTP(w, r) })
			}
			p := rig.Start(t, rig.Olareg(), habit)
			sh.try(c.args(p.Host+"/app")...).exits(6, "file: it changed while it was being read")
			equal(t, "manifests sent", p.Count("PUT .*/manifests/"), 0)
		})
	}
}
