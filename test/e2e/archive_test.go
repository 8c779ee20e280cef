//go:build unix

package e2e

import (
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
