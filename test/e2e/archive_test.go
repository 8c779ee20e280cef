//go:build unix

package e2e

import (
	"compress/gzip"
	"io"
	"strings"
	"testing"

	"github.com/affix-oci/affix/test/rig"
)

func TestJoinedArchivesAreNotTakenForOne(t *testing.T) {
	t.Parallel()
	sh, p := newShell(t), rig.Start(t, rig.Olareg())
	sh.files("file")
	sh.affix("push", p.Host+"/app:v1", "file")
	for _, name := range []string{"a.tar", "a.tgz", "a.tzst"} {
		sh.affix("backup", "--full-reference", p.Host+"/app", "-o", name)
	}
	p.SetHabits()
	for _, files := range []string{"a.tar a.tar", "a.tgz a.tgz", "a.tzst a.tzst", "a.tar a.tzst"} {
		sh.exec("sh", "-c", "cat "+files+" | tee joined | affix restore --input - "+p.Host).exits(2, "more than one archive")
		sh.try("restore", "--input", "joined", p.Host).exits(2, "more than one archive")
	}
	equal(t, "requests", p.Count(""), 0)

	sh.exec("sh", "-c", "{ cat a.tar; head -c 9000 /dev/zero; echo a trailer; } >padded.tar").ok()
	sh.affix("restore", "--input", "padded.tar", p.Host)
	sh.exec("sh", "-c", "tar -xf a.tar index.json && tar -rf a.tar index.json").ok()
	sh.try("restore", "--input", "a.tar", p.Host).exits(0, "several index.json files")
}

// Python's tarfile, as a stream, reads only the first gzip member or zstd frame.
func TestACompressedBundleIsOneMemberOrFrame(t *testing.T) {
	t.Parallel()
	sh, p := newShell(t), rig.Start(t, rig.Olareg())
	sh.write("layer", rig.Noise(1, 3*mib))
	sh.affix("push", p.Host+"/app:v1", "layer:application/vnd.oci.image.layer.v1.tar+gzip")
	for _, name := range []string{"a.tar", "a.tgz", "a.tzst"} {
		sh.affix("backup", "--full-reference", p.Host+"/app", "-o", name)
	}
	first, err := gzip.NewReader(strings.NewReader(readText(t, sh.path("a.tgz"))))
	rig.Must(t, err)
	first.Multistream(false)
	content, err := io.ReadAll(first)
	rig.Must(t, err)
	sh.holds("a.tar", content)
	equal(t, "zstd frames", strings.Count(readText(t, sh.path("a.tzst")), "\x28\xb5\x2f\xfd"), 1)
}
