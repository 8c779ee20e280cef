//go:build interop && linux

package e2e

import (
	"net/http"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/affix-oci/affix/test/rig"
)

var cosignChecks = []string{"--key", "cosign.pub", "--trusted-root", "root.json", "--insecure-ignore-tlog"}

// carried is the far side of an air gap. Its site.tar has team/web:v1, which cosign has signed in both formats, and the unsigned db:v1.
type carried struct {
	*shell
	origin *rig.Proxy
	web    string
}

func carry(t *testing.T) carried {
	c := carried{shell: newShell(t), origin: rig.Start(t, rig.Olareg())}
	// A request for any other host would go to the origin, and fail the count at the end.
	c.env = append(c.env, "COSIGN_PASSWORD=", "HTTPS_PROXY=http://"+c.origin.Host, "HTTP_PROXY=http://"+c.origin.Host, "DOCKER_CONFIG="+c.dir)
	c.write("config.json", []byte("{}"))
	for _, repository := range []string{"team/web", "db"} {
		c.write("hello", []byte(repository))
		c.exec("tar", "-cf", "layer.tar", "hello").ok()
		c.exec("crane", "append", "--oci-empty-base", "-f", "layer.tar", "-t", c.origin.Host+"/"+repository+":v1").ok()
		c.exec("crane", "mutate", "--set-platform", "linux/"+runtime.GOARCH, c.origin.Host+"/"+repository+":v1").ok()
	}
	c.web = c.affix("resolve", c.origin.Host+"/team/web:v1")
	c.exec("sh", "-ec", `cosign generate-key-pair; cosign trusted-root create --out root.json; cosign signing-config create --out signing.json
cosign sign --yes --key cosign.key --trusted-root root.json --signing-config signing.json "$0"
cosign sign --yes --key cosign.key --trusted-root root.json --new-bundle-format=false --use-signing-config=false --tlog-upload=false "$0"`,
		c.origin.Host+"/team/web@"+c.web).ok()
	c.affix("backup", "--include-referrers", c.origin.Host+"/team/web:v1", c.origin.Host+"/db:v1", "-o", "site.tar")
	equal(t, "requests for other hosts", c.origin.Count("^CONNECT"), 0)
	c.origin.SetHabits(rig.On("", rig.Refusal(http.StatusForbidden, "DENIED", "out of reach")))
	t.Cleanup(func() { equal(t, "requests to the origin", c.origin.Count(""), 0) })
	return c
}

func TestPeersReadAServedBundle(t *testing.T) {
	t.Parallel()
	c := carry(t)
	s := c.serve("site.tar")
	web := s.host + "/team/web:v1"

	c.exec("crane", "validate", "--remote", web).ok()
	equal(t, "crane's catalog", c.exec("crane", "catalog", s.host).ok(), "db\nteam/web")
	c.exec("crane", "tag", web, "v2").exits(1, "read-only")
	c.exec("skopeo", "--insecure-policy", "copy", "--src-tls-verify=false", "docker://"+web, "oci:by-skopeo:v1").ok()
	equal(t, "skopeo's copy", c.affix("resolve", "--oci-layout", "by-skopeo:v1"), c.web)
	c.exec("oras", "copy", "-r", "--from-plain-http", web, "--to-oci-layout", "by-oras:v1").ok()
	equal(t, "the referrers in oras's copy", len(c.discover("--oci-layout", "by-oras:v1").digests()), 1)
	for format, want := range map[string]string{"true": "cosign/sign/v1", "false": "cosign container image signature"} {
		got := c.exec("cosign", append([]string{"verify", "--new-bundle-format=" + format, web}, cosignChecks...)...).ok()
		equal(t, "cosign finds "+want, strings.Contains(got, want), true)
	}
	mounted := c.exec("sh", "-ec", `b="buildah --root $PWD/root --runroot $PWD/run --storage-driver=vfs"
cat "$($b mount "$($b from --tls-verify=false "$0")")/hello"`, web).ok()
	equal(t, "the file in buildah's container", mounted, "team/web")

	// What crane and skopeo save from there is read again.
	c.exec("crane", "pull", web, "crane.tar").ok()
	c.exec("skopeo", "--insecure-policy", "copy", "--src-tls-verify=false", "docker://"+web, "docker-archive:skopeo.tar:web:v1").ok()
	saved := c.serve("crane.tar", "skopeo.tar")
	for _, repository := range []string{"/team/web:v1", "/library/web:v1"} {
		equal(t, repository, c.exec("sh", "-c", "crane export "+saved.host+repository+" - | tar -xOf - hello").ok(), "team/web")
	}

	inside := rig.Start(t, rig.Olareg()).Host
	verify := "--verify=cosign verify " + strings.Join(cosignChecks, " ")
	c.try("restore", "--input", "site.tar", inside, verify, verify+" --new-bundle-format=false").exits(6, "1 failed at the gate.*/db:v1.*no signatures found")
	equal(t, "the signed image", c.affix("resolve", inside+"/team/web:v1"), c.web)
	c.try("resolve", inside+"/db:v1").exits(3, "not found")
}

func TestContainerdTakesABundle(t *testing.T) {
	t.Parallel()
	c, dir := carry(t), t.TempDir()
	socket := filepath.Join(dir, "socket")
	c.write("containerd.toml", []byte("version = 2\ndisabled_plugins = ['io.containerd.grpc.v1.cri', 'io.containerd.internal.v1.opt']"))
	daemon := c.command("containerd", "--config", "containerd.toml", "--root", dir+"/root", "--state", dir+"/state", "--address", socket)
	rig.Must(t, daemon.Start())
	t.Cleanup(func() { _, _ = daemon.Process.Kill(), daemon.Wait() })
	for start := time.Now(); time.Since(start) < time.Minute; time.Sleep(50 * time.Millisecond) {
		if _, err := os.Stat(socket); err == nil {
			break
		}
	}
	images := func(namespace string, args ...string) string {
		return c.exec("ctr", append([]string{"--address", socket, "--namespace", namespace, "images"}, args...)...).ok()
	}
	web := c.origin.Host + "/team/web:v1"
	images("imported", "import", "--snapshotter", "native", "site.tar")
	sameSet(t, "imported", strings.Fields(images("imported", "list", "-q")), web, c.origin.Host+"/db:v1")

	// As a mirror, the server gives the image under the name that it has always had.
	c.write("hosts/"+c.origin.Host+"/hosts.toml", []byte("[host.'http://"+c.serve("site.tar").host+"']\ncapabilities = ['pull', 'resolve']"))
	images("pulled", "pull", "--snapshotter", "native", "--hosts-dir", "hosts", web)
	equal(t, "pulled", strings.Contains(images("pulled", "list"), c.web), true)
}

func TestHelmChartBecomesABundle(t *testing.T) {
	t.Parallel()
	sh, host := newShell(t), rig.Start(t, rig.Olareg()).Host
	sh.affix("push", host+"/nginx:1.27")
	sh.affix("push", host+"/busybox:latest") // for the chart's test
	sh.exec("helm", "create", "shop").ok()
	sh.exec("sh", "-c", "helm template shop ./shop --set image.tag=1.27 | affix backup --list - --default-registry "+host+" -o site.tar.zst").exits(0, `\ANotice: signatures[^\n]*\n\z`)
	sameSet(t, "images", strings.Fields(sh.affix("repo", "tags", "--oci-layout", "site.tar.zst")), host+"/nginx:1.27", host+"/busybox:latest")
	sh.try("backup", "--list", "shop/templates/deployment.yaml", "--default-registry", host, "--dry-run").exits(2, `line \d+ has \{\{`)
}
