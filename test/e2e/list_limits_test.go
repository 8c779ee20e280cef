//go:build linux

package e2e

import (
	"bytes"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/affix-oci/affix/test/rig"
)

// Each page is as large as it may be, and of entries that take the most memory for their size.
func TestEndlessListsAreRefusedInLittleMemory(t *testing.T) {
	t.Parallel()
	// The race detector multiplies memory, so this test has a binary of its own.
	binary := filepath.Join(t.TempDir(), "affix")
	if out, err := exec.Command("go", "build", "-o", binary, "../..").CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
	origin := rig.Start(t, rig.Olareg())
	(&rig.Seeder{T: t, Store: origin.Repository("app")}).Release("v1", 30, 0)
	for _, c := range []struct{ command, pattern, field, entry string }{
		{"repo tags HOST/app", "/tags/list", "tags", `"a",`},
		{"repo ls HOST", "_catalog", "repositories", `"a",`},
		{"discover --children HOST/app:v1", "/referrers/", "manifests", `{},`},
	} {
		entries := bytes.Repeat([]byte(c.entry), 15<<20/len(c.entry))
		var pages atomic.Int64
		p := rig.Start(t, origin.Behind, rig.On(c.pattern, func(w http.ResponseWriter, r *http.Request, _ http.Handler) {
			page := pages.Add(1)
			w.Header().Set("Link", fmt.Sprintf(`<%s?page=%d>; rel="next"`, r.URL.Path, page))
			fmt.Fprintf(w, `{"page":%d,%q:[`, page, c.field)
			_, _ = w.Write(entries)
			fmt.Fprintf(w, "null]}")
		}))
		sh := newShell(t)
		cmd := sh.command(binary, strings.Fields(strings.ReplaceAll(c.command, "HOST", p.Host))...)
		wait := sh.start(cmd)
		peak := peakMemory(cmd.Process.Pid)
		wait().exits(1, "limit of 10000 pages or 64 MiB")
		t.Logf("%s: %d MiB", c.command, peak>>20)
		if peak == 0 || peak > 256<<20 {
			t.Errorf("%s took %d MiB", c.command, peak>>20)
		}
	}
}

// peakMemory watches a process until it ends. Its rusage would start at the size of this one.
func peakMemory(pid int) (peak int64) {
	for {
		status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
		_, line, running := strings.Cut(string(status), "VmHWM:")
		if !running {
			return peak << 10
		}
		_, _ = fmt.Sscan(line, &peak)
		time.Sleep(2 * time.Millisecond)
	}
}
