//go:build unix

package e2e

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/affix-oci/affix/test/rig"
)

func TestBackupMendsCorruptionOfTheSameSize(t *testing.T) {
	t.Parallel()
	p, sh := rig.Start(t, rig.Olareg()), newShell(t)
	(&rig.Seeder{T: t, Store: p.Repository("app")}).Release("v1", 1, 1)
	backup := []string{"backup", p.Host + "/app", "--include-referrers", "-o", "saved"}
	sh.affix(backup...)
	for name := range strings.FieldsSeq(sh.exec("ls", "saved/blobs/sha256").ok()) {
		name = filepath.Join("saved/blobs/sha256", name)
		whole, err := os.ReadFile(sh.path(name))
		rig.Must(t, err)
		rig.Must(t, os.Remove(sh.path(name)))
		sh.write(name, append([]byte("?"), whole[1:]...))
		sh.affix(backup...)
		sh.holds(name, whole)
	}
}
