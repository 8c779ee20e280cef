//go:build unix

package e2e

import (
	"bytes"
	"net/http"
	"os"
	"strings"
	"testing"
	"time"

	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/affix-oci/affix/test/rig"
)

// A limit on each connection makes the source the slow side.
func TestCopyFromASlowSource(t *testing.T) {
	t.Parallel()
	const size = 40 * mib
	from, sh, data := rig.Start(t, rig.Olareg()), newShell(t), rig.Noise(7, size)
	sh.write("large", data)
	sh.affix("push", from.Host+"/app:v1", "large")
	from.Rate.Store(12 * mib)
	for name, c := range map[string]struct {
		habit rig.Habit
		flags []string
	}{
		"ranges":      {habit: rig.All()},
		"no ranges":   {habit: rig.TransferProfiles["range-ignored"].Habit()},
		"a cut":       {habit: rig.CutAfter(size / 2)},
		"chunks":      {habit: rig.All(), flags: []string{"--chunk-size", "5MiB"}},
		"one request": {habit: rig.All(), flags: []string{"--concurrency", "1"}},
	} {
		to := rig.Start(t, rig.Olareg())
		from.SetHabits(c.habit)
		sh.affix(append([]string{"copy", from.Host + "/app:v1", to.Host + "/app:v1"}, c.flags...)...)
		atMost(t, name, from.Down.Load(), 1.5, size)
		sh.affix("pull", to.Host+"/app:v1", "-o", name)
		sh.holds(name+"/large", data)
	}
}

func TestWrongRangesAreNeverStored(t *testing.T) {
	t.Parallel()
	from, to, sh := rig.Start(t, rig.Olareg()), rig.Start(t, rig.Olareg()), newShell(t)
	data := rig.Noise(8, 32*mib)
	sh.write("large", data)
	sh.affix("push", from.Host+"/app:v1", "large")
	data[len(data)-5*mib]++
	from.SetHabits(rig.On("^GET .*/blobs/", func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		if strings.HasSuffix(r.URL.Path, string(ocispec.DescriptorEmptyJSON.Digest)) {
			next.ServeHTTP(w, r)
			return
		}
		http.ServeContent(w, r, "", time.Time{}, bytes.NewReader(data))
	}))
	from.Rate.Store(12 * mib)
	sh.try("copy", from.Host+"/app:v1", to.Host+"/app:v1").exits(6, "digest mismatch")
	equal(t, "large uploads that were closed", to.Count("^PUT .*/uploads/"), 0)

	sh.write("app.tar", []byte("old"))
	sh.try("backup", from.Host+"/app", "-o", "app.tar").exits(6, "digest mismatch")
	sh.holds("app.tar", []byte("old"))
	equal(t, "what is left", sh.exec("ls", "-A").ok(), "app.tar\nlarge")
}

func TestArchiveIsWrittenInOnePass(t *testing.T) {
	t.Parallel()
	p, sh := rig.Start(t, rig.Olareg()), newShell(t)
	// The text shrinks, and the layer cannot.
	text := bytes.Repeat([]byte("compressible "), mib/2)
	sh.write("in/text", text)
	sh.write("in/layer", rig.Noise(5, len(text)))
	sh.affix("push", p.Host+"/app:v1", "in/text", "in/layer")
	p.SetHabits(rig.On("^GET .*/blobs/", func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		if files, _ := os.ReadDir(sh.path("out")); len(files) != 1 || files[0].IsDir() {
			t.Errorf("beside the archive there is %v", files)
		}
		next.ServeHTTP(w, r)
	}))
	for _, name := range []string{"app.tar.zst", "app.tar.gz"} {
		var archives [2][]byte
		for i := range archives {
			sh.affix("backup", p.Host+"/app", "-o", "out/"+name)
			rig.Must(t, os.Rename(sh.path("out/"+name), sh.path(name)))
			archives[i], _ = os.ReadFile(sh.path(name))
		}
		if size := len(archives[0]); size < len(text) || size > len(text)+len(text)/10 {
			t.Errorf("%s has %d bytes, and should have little more than the %d of the layer", name, size, len(text))
		}
		equal(t, "a second backup has the same bytes", bytes.Equal(archives[0], archives[1]), true)
		sh.affix("pull", "--oci-layout", name+":v1", "-o", "pulled")
		sh.holds("pulled/in/text", text)
	}
	sh.exec("tar", "-tzf", "app.tar.gz", "index.json").ok()
}
