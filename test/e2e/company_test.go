//go:build unix

package e2e

import (
	"crypto/tls"
	"fmt"
	"net/http"
	"os"
	"strings"
	"testing"
	"time"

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
	sh.files(folder+"/bad.crt", folder+"/keyless.cert")
	sh.try("push", known.Host+"/app:v1").exits(0, "passing over the certificate authority .*bad.crt.*passing over the client certificate")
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

func TestHeadersInAConfigNeverStopAPull(t *testing.T) {
	t.Parallel()
	sh, host := atHome(t), rig.Start(t, rig.Olareg(rig.BasicAuth)).Host
	login := fmt.Sprintf(`"auths": {%q: {"username": %q, "password": %q}}`, host, rig.User, rig.Password)
	sh.files("file")
	for headers, stderr := range map[string]string{`[]`: "^$", `{"X-A": 1}`: `leaving out "X-A"`, `{"a b": "c"}`: `leaving out "a b"`, `{"Range": "bytes=0-1", "X-A": "b\n"}`: "^$"} {
		sh.write(".docker/config.json", []byte(`{`+login+`, "HttpHeaders": `+headers+`}`))
		sh.affix("push", host+"/app:v1", "file")
		sh.try("pull", host+"/app:v1", "-o", "out").exits(0, stderr)
	}
	sh.exec("sh", "-c", "cat .docker/config.json | affix resolve "+host+"/app:v1 --registry-config /dev/stdin").ok()
}

func TestALoginThatNobodyChecksSaysSo(t *testing.T) {
	t.Parallel()
	sh, login := atHome(t), "echo "+rig.Password+" | affix login --password-stdin -u "+rig.User+" "
	sh.exec("sh", "-c", login+rig.Start(t, rig.Olareg()).Host).exits(0, "without being checked")
	sh.exec("sh", "-c", login+rig.Start(t, rig.Olareg(rig.BasicAuth)).Host).exits(0, "^$")
}

func TestAProxysFailureIsNotTheRegistrys(t *testing.T) {
	t.Parallel()
	sh, proxy := atHome(t), rig.Start(t, rig.Olareg())
	through := func(host string) outcome {
		// Should the proxy be passed over, the rule keeps the request on this machine.
		return sh.exec("env", "HTTPS_PROXY=http://me:secret@"+host, "affix", "resolve", "registry.test/app:v1", "--resolve", "registry.test:443:127.0.0.1:1")
	}
	for status, hint := range map[int]string{http.StatusForbidden: "does not let this request through", http.StatusProxyAuthRequired: "wants a login"} {
		proxy.SetHabits(rig.On("^CONNECT", rig.Answer(status, "text/plain", "")))
		through(proxy.Host).exits(1, fmt.Sprint("the proxy ", proxy.Host, " answered ", status, ".*Hint: the proxy ", hint))
		equal(t, "tries", proxy.Count("^CONNECT"), 1)
	}
	through("127.0.0.1:1").exits(1, "Hint: the proxy cannot be reached")
}

func TestALinkWithAnInnerPath(t *testing.T) {
	t.Parallel()
	pages := map[string]string{"": "a", "a": "b", "b": "c"}
	p := rig.Start(t, rig.Olareg(), rig.On("/repository/hub", rig.Answer(http.StatusBadRequest, "text/plain", "")),
		rig.On("^GET /v2/app/tags/list", func(w http.ResponseWriter, r *http.Request, _ http.Handler) {
			tag := pages[r.URL.Query().Get("last")]
			if pages[tag] != "" {
				w.Header().Set("Link", "</repository/hub"+r.URL.Path+"?last="+tag+`>; rel="next"`)
			}
			_, _ = fmt.Fprintf(w, `{"tags": [%q]}`, tag)
		}))
	equal(t, "tags", atHome(t).affix("repo", "tags", p.Host+"/app"), "a\nb\nc")
}

func TestAFlavourInEachCommandWithFilters(t *testing.T) {
	t.Parallel()
	sh := atHome(t)
	for _, tag := range []string{"1.26.0-alpine", "1.27.3-alpine", "1.27.3", "1.28.0-alpine"} {
		sh.write("file", []byte(tag))
		sh.affix("push", "--oci-layout", "app:"+tag, "file")
	}
	sh.affix("backup", "--oci-layout", "app", "--semver-suffix=-alpine", "--newest", "1", "-o", "newest")
	savedLayout{sh, "newest"}.tags("1.28.0-alpine")
	sh.affix("sync", "--from-oci-layout", "app", "--to-oci-layout", "mirror")
	sh.affix("repo", "expire", "--oci-layout", "app", "--semver-suffix", "alpine", "--semver", "<1.28", "--keep", "0", "-f")
	savedLayout{sh, "app"}.tags("1.27.3", "1.28.0-alpine")
	sh.write("sync.yaml", []byte("pairs: [{source: app, target: mirror, from-oci-layout: true, to-oci-layout: true, semver-suffix: -alpine, semver: '>=1.27', delete: true}]"))
	sh.affix("sync", "--config", "sync.yaml")
	savedLayout{sh, "mirror"}.tags("1.26.0-alpine", "1.27.3", "1.28.0-alpine")
	sh.try("sync", "--from-oci-layout", "app", "--to-oci-layout", "mirror", "--semver-suffix=").exits(2, "plain end of a tag")
}

func TestTheLogAsJSON(t *testing.T) {
	t.Parallel()
	sh, host := atHome(t), rig.Start(t, rig.Olareg()).Host
	for command, want := range map[string]string{
		"resolve HOST/App:v1 -u a -p b": "notice 0 false, warning 0 false, error 3 true",
		"push --unknown HOST/app":       "error 2 true",
		"unknown":                       "error 2 true",
		"resolve --oci-layout none:v1":  "error 3 false",
	} {
		var got []string
		args := strings.Fields(strings.Replace(command, "HOST", host, 1) + " --log-format json")
		for text := range strings.Lines(sh.try(args...).stderr) {
			line := decode[struct {
				Level, Message, Hint string
				ExitCode             int
			}](t, text)
			got = append(got, fmt.Sprint(line.Level, " ", line.ExitCode, " ", line.Hint != ""))
		}
		equal(t, command, strings.Join(got, ", "), want)
	}
	sh.try("push", host+"/app:v1", "--log-format=json", "--debug").exits(0, `\A(\{"time":[^\n]*\}\n)+\z`)
	sh.try("version", "--log-format", "xml").exits(2, "text or json")
}

func TestEachRegistryOfAConfigFileHasItsOwnSettings(t *testing.T) {
	t.Parallel()
	sh, content := atHome(t), rig.Start(t, rig.Olareg())
	(&rig.Seeder{T: t, Store: content.Repository("db")}).Release("v1", 3, 2)
	vendor := rig.Start(t, content.Behind, secretIs(false, func(*http.Request) string { return "from the variable" }), rig.Delay(time.Millisecond, time.Millisecond))
	internal := rig.StartTLS(t, rig.Olareg(), &tls.Config{ClientAuth: tls.RequireAnyClientCert}, secretIs(false, func(*http.Request) string { return "from the file" }))
	cert, key := rig.ClientCertificate(t)
	for name, data := range map[string][]byte{"ca.pem": internal.CA, "cert.pem": cert, "key.pem": key, "password": []byte("from the file\r\n")} {
		sh.write("etc/"+name, data)
	}
	sh.env = append(sh.env, "TOKEN=from the variable")
	sync := func(settings string) outcome {
		sh.write("etc/sync.yaml", fmt.Appendf(nil, `registries:
  %s: {%s}
  %s: {username: ci, password-file: password, ca-file: ca.pem, cert-file: cert.pem, key-file: key.pem, plain-http: no}
  typo.test: {insecure: true}
pairs: [{source: "%[1]s/db", target: "%[3]s/db"}]`, vendor.Host, settings, internal.Host))
		return sh.try("sync", "--config", "etc/sync.yaml", "--to-plain-http")
	}
	sync("username: ci, password-env: TOKEN, concurrency: 1").exits(0, `\ANotice: no pair names typo.test[^\n]*\n\z`)
	equal(t, "requests at once", vendor.Peak(), 1)
	for settings, want := range map[string]string{
		"username: ci, password: hunter2":      `line 2: .*"password".*password-env`,
		"username: ci, password-env: hunter2":  "line 2: the password is empty",
		"username: ci, password-file: hunter2": "line 2: password-file cannot be read",
		"username: ci":                         "line 2: username needs",
		"concurrency: 0":                       "line 2: concurrency",
	} {
		got := sync(settings)
		got.exits(2, want)
		equal(t, "a secret is shown", strings.Contains(got.stderr, "hunter2"), false)
	}
}
