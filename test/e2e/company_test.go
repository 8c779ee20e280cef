//go:build unix

package e2e

import (
	"crypto/tls"
	"fmt"
	"net/http"
	"os"
	"testing"

	"github.com/affix-oci/affix/test/rig"
)

// atHome returns a shell whose directory is its home too.
func atHome(t *testing.T) *shell {
	dir := t.TempDir()
	return &shell{t, dir, environment(dir)}
}

func TestAnAuthorityInPodmansFolder(t *testing.T) {
	t.Parallel()
	sh, known, other := atHome(t), rig.StartTLS(t, rig.Olareg(), &tls.Config{}), rig.StartTLS(t, rig.Olareg(), &tls.Config{})
	folder := ".config/containers/certs.d/" + known.Host
	sh.write(folder+"/ca.crt", known.CA)
	rig.Must(t, os.Symlink("removed.pem", sh.path(folder+"/vendor.crt")))
	sh.affix("push", known.Host+"/app:v1")
	sh.try("push", other.Host+"/app:v1").exits(1, "unknown authority")
}

func TestHeadersInDockersConfig(t *testing.T) {
	t.Parallel()
	sh := atHome(t)
	p := rig.Start(t, rig.Olareg(), rig.On("", func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		if got := fmt.Sprint(r.Header["X-Pass"], r.Header["X-Team"], r.Header["Authorization"], r.UserAgent()[:5]); got != "[in] [flag] []affix" {
			t.Errorf("the registry got %s", got)
		}
		next.ServeHTTP(w, r)
	}))
	sh.write(".docker/config.json", []byte(`{"HttpHeaders": {"X-Pass": "in", "X-Team": "file", "Authorization": "for the daemon", "User-Agent": "Docker-Client"}}`))
	sh.affix("push", p.Host+"/app:v1", "-H", "X-Team: flag")
	sh.try("resolve", p.Host+"/app:v1", "-H", "X-Team: flag", "--registry-config", ".docker/config.json", "--registry-config", "typo.json").exits(0, "typo.json of --registry-config does not exist")
}

func TestALoginThatNobodyChecksSaysSo(t *testing.T) {
	t.Parallel()
	sh, login := atHome(t), "echo "+rig.Password+" | affix login --password-stdin -u "+rig.User+" "
	sh.exec("sh", "-c", login+rig.Start(t, rig.Olareg()).Host).exits(0, "without being checked")
	sh.exec("sh", "-c", login+rig.Start(t, rig.Olareg(rig.BasicAuth)).Host).exits(0, "^$")
}
