//go:build unix

package e2e

import (
	"fmt"
	"testing"
	"time"

	"github.com/affix-oci/affix/test/rig"
)

// The limit is a quarter of the one that the docs promise, so that less content reaches it.
func TestCopiesFitInFewOpenFiles(t *testing.T) {
	t.Parallel()
	sh := newShell(t)
	affix := func(args ...string) {
		t.Helper()
		sh.exec("sh", append([]string{"-c", `ulimit -n 64 && exec affix "$@"`, "sh"}, args...)...).ok()
	}
	var names []string
	for i := range 160 {
		name := fmt.Sprint("file", i)
		switch {
		case i < 20:
			sh.write(name, rig.Noise(byte(i), 1<<20)) // it takes a lock and a partial file
		case i < 90:
			sh.files(name + "/inside")
		default:
			sh.files(name)
		}
		names = append(names, name)
	}
	slow := rig.Delay(5*time.Millisecond, 10*time.Millisecond)
	origin := rig.Start(t, rig.Olareg())
	first, second := rig.Start(t, origin.Behind, slow, rig.SignedStorage(t, origin)).Host+"/app", rig.Start(t, rig.Olareg(), slow).Host+"/app"
	affix(append([]string{"push", first + ":v1"}, names...)...)
	affix("copy", first+":v1", second+":v1")
	affix("copy", first+":v1", "--to-oci-layout", "one:v1")
	affix("copy", "--from-oci-layout", "one:v1", "--to-oci-layout", "two:v1")
	affix("backup", first+":v1", "-o", "app.tar")
	affix("restore", "--input", "app.tar", second+"-restored")
	affix("pull", second+"-restored:v1", "-o", "out")
	sh.holds("out/file30/inside", []byte("file30/inside"))
	sh.holds("out/file3", rig.Noise(3, 1<<20))
}

func TestManyPairsFitInFewOpenFiles(t *testing.T) {
	t.Parallel()
	sh := newShell(t)
	source := rig.Start(t, rig.Olareg())
	const repositories = 40
	for i := range repositories {
		(&rig.Seeder{T: t, Store: source.Repository(fmt.Sprint("team/app", i))}).Release("v1", 2, 0)
	}
	slow := rig.Start(t, source.Behind, rig.Delay(5*time.Millisecond, 10*time.Millisecond))
	config := "defaults: {to-oci-layout: true}\npairs:\n"
	for i := range repositories {
		config += fmt.Sprintf("- {source: %s/team/app%d, target: app%[2]d}\n", slow.Host, i)
	}
	sh.write("sync.yaml", []byte(config))
	sh.exec("sh", "-c", "ulimit -n 64 && exec affix sync --config sync.yaml").ok()
	sh.affix("sync", "--config", "sync.yaml", "--check")
}
