package e2e

import (
	"crypto/tls"
	"net/http"
	"strings"
	"testing"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/test/rig"
)

// redirectTo keeps the query, and the path too if to is only a scheme and a host.
func redirectTo(to string) rig.Handler {
	return func(w http.ResponseWriter, r *http.Request, _ http.Handler) {
		location := to + r.URL.RequestURI()
		if strings.HasPrefix(to, "/") {
			location = to + "?" + r.URL.RawQuery
		}
		http.Redirect(w, r, location, http.StatusTemporaryRedirect)
	}
}

func TestAKnownSchemeAmongSeveral(t *testing.T) {
	t.Parallel()
	for _, lines := range [][]string{{"Negotiate", `Basic realm="r"`}, {`Negotiate, NTLM, Basic realm="r"`}} {
		p := rig.Start(t, rig.Olareg(rig.BasicAuth), rig.On("", rig.EditHeader(func(status int, h http.Header) int {
			h["Www-Authenticate"] = lines
			return status
		})))
		newShell(t).affix("push", p.Host+"/app:v1", "-u", rig.User, "-p", rig.Password)
	}
}

func TestARedirectToAnotherRegistry(t *testing.T) {
	t.Parallel()
	second, sh := far(t, rig.StartHosted)
	sh.files("file")
	sh.affix("push", second.Host+"/app:v1", "file", trustFront)
	first := rig.StartTLS(t, rig.Olareg(), &tls.Config{}, rig.On("", func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		if user, _, _ := r.BasicAuth(); user == "first" {
			redirectTo("https://"+second.Host)(w, r, next)
			return
		}
		w.Header().Set("WWW-Authenticate", "Basic")
		w.WriteHeader(http.StatusUnauthorized)
	}))
	noSecret := rig.On("", func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		if user, _, _ := r.BasicAuth(); user == "first" || r.Header.Get("X-Key") != "" {
			t.Errorf("%s got the first registry's secret", r.URL)
		}
		next.ServeHTTP(w, r)
	})
	second.SetHabits(noSecret)
	second.TokenService.SetHabits(noSecret)
	flags := []string{trustFront, "-u", "first", "-p", "secret", "-H", "X-Key: secret"}
	sh.affix(append([]string{"push", first.Host + "/new:v1", "file"}, flags...)...)

	sh.affix("logout", second.Host)
	equal(t, "pulled without a login", sh.affix(append([]string{"pull", first.Host + "/new:v1", "-o", "-"}, flags...)...), "file")
	sh.try(append([]string{"push", first.Host + "/other:v1"}, flags...)...).exits(4, "no credentials were sent; run affix login "+second.Host)
}

func TestALocationThatAddsTheDefaultPort(t *testing.T) {
	t.Parallel()
	p := rig.StartTLS(t, rig.Olareg(rig.BasicAuth), &tls.Config{}, rig.NoSinglePost, rig.On("", rig.EditHeader(func(status int, h http.Header) int {
		if location := h.Get("Location"); location != "" {
			h.Set("Location", "https://example.com:443"+location)
		}
		return status
	})))
	newShell(t).affix("push", "example.com/app:v1", "--insecure", "--resolve", "example.com:443:"+p.Host, "-u", rig.User, "-p", rig.Password)
	equal(t, "uploads closed", p.Count("^PUT .*/uploads/"), 1)
}

func TestRedirectedWrites(t *testing.T) {
	t.Parallel()
	p, sh := rig.Start(t, rig.Olareg()), newShell(t)
	moved := rig.Start(t, p.Behind, rig.On("", func(w http.ResponseWriter, r *http.Request, _ http.Handler) {
		http.Redirect(w, r, "http://"+p.Host+r.URL.RequestURI(), http.StatusMovedPermanently)
	}))
	equal(t, "the manifest", sh.digest("push", moved.Host+"/app:v1"), sh.affix("resolve", p.Host+"/app:v1"))
	moved.SetHabits(rig.On("", redirectTo("http://"+moved.Host)))
	sh.try("resolve", moved.Host+"/app:v1").exits(1, "limit of 10 redirects")
}

func TestAHeadThatStorageRefuses(t *testing.T) {
	t.Parallel()
	p, sh := rig.Start(t, rig.Olareg()), newShell(t)
	sh.files("content")
	sh.write("empty", nil)
	sh.affix("push", p.Host+"/app:v1", "content", "empty")
	storage := rig.Start(t, p.Behind, rig.On("^HEAD", rig.Answer(http.StatusForbidden, "", "")))
	p.SetHabits(rig.On("^(HEAD|GET) .*/blobs/", redirectTo("http://"+storage.Host)))
	sh.affix("push", p.Host+"/app:v2", "content", "empty")
	equal(t, "uploads of what is there", p.Count("^POST"), 0)
	sh.affix("repo", "check", p.Host+"/app")
	described := sh.affix("blob", "fetch", "--descriptor", p.Host+"/app@"+digest.FromString("content").String())
	equal(t, "size", decode[tree](t, described).Size, 7)
	sh.try("blob", "fetch", "--descriptor", p.Host+"/app@"+digest.FromString("absent").String()).exits(3, "")
}

func TestBlobsAreAskedForAsTheyAre(t *testing.T) {
	t.Parallel()
	h, sh := far(t, rig.StartHosted)
	sh.files("file")
	sh.affix("push", h.Host+"/app:v1", "file", trustFront)
	h.Storage.SetHabits(rig.On("", func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		if r.Header.Get("Accept-Encoding") != "identity" {
			next = http.NotFoundHandler()
		}
		next.ServeHTTP(w, r)
	}))
	equal(t, "the file", sh.affix("pull", h.Host+"/app:v1", "-o", "-", trustFront), "file")
}

func TestALostSessionBehindABodyCap(t *testing.T) {
	t.Parallel()
	unknown := rig.Refusal(http.StatusNotFound, "BLOB_UPLOAD_UNKNOWN", "gone")
	outOfPlace := rig.Refusal(http.StatusRequestedRangeNotSatisfiable, "BLOB_UPLOAD_INVALID", "out of order")
	for name, c := range map[string]struct {
		habit  rig.Habit
		flags  string
		code   int
		stderr string
	}{
		"a chunk gets 404":      {habit: rig.On("^PATCH", rig.First(1, unknown))},
		"two get 416":           {habit: rig.On("^PATCH", rig.First(2, outOfPlace))},
		"the close gets 404":    {habit: rig.On("^PUT .*/uploads/", rig.First(1, unknown))},
		"the user's chunks":     {habit: rig.On("^PATCH", rig.First(2, unknown)), flags: "--chunk-size=1MiB"},
		"a small blob gets 404": {habit: rig.All(rig.NoSinglePost, rig.On("^PUT .*44136fa355b3", rig.First(1, unknown)))},
		"every chunk gets 404":  {habit: rig.On("^PATCH", unknown), code: 5, stderr: "413.*in chunks.*BLOB_UPLOAD_UNKNOWN"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			p, sh, data := rig.Start(t, rig.Olareg(), rig.BodyLimit(2<<20), c.habit), newShell(t), rig.Noise(1, 5<<20)
			sh.write("large", data)
			sh.try(strings.Fields("push "+p.Host+"/app:v1 large "+c.flags)...).exits(c.code, c.stderr)
			if c.code == 0 {
				sh.affix("pull", p.Host+"/app:v1", "-o", "out")
				sh.holds("out/large", data)
			}
		})
	}
}

func TestAQuotaIsNamed(t *testing.T) {
	t.Parallel()
	for _, refusal := range []rig.Handler{
		rig.Refusal(412, "DENIED", "adding 1 MiB of storage resource will exceed the configured upper limit of 10 MiB"),
		rig.Refusal(403, "DENIED", "Quota has been exceeded on namespace"),
		rig.Refusal(409, "QUOTA_EXCEEDED", "no"),
		rig.Refusal(413, "DENIED", "storage quota exceeded"),
		rig.Answer(507, "", ""),
	} {
		for _, pattern := range []string{"^PUT .*/manifests/", "^POST", "^PATCH"} {
			p, sh := rig.Start(t, rig.Olareg(), rig.On(pattern, refusal)), newShell(t)
			sh.write("large", rig.Noise(1, 300<<10))
			got := sh.try("push", p.Host+"/app:v1", "large")
			got.exits(5, "storage quota.*Hint: free some room")
			if strings.Contains(got.stderr, "immutable") || p.Count(pattern) > 2 { // one for each blob
				t.Fatalf("after %d tries: %s", p.Count(pattern), got.stderr)
			}
		}
	}
	p := rig.Start(t, rig.Olareg(), rig.On("^POST", rig.Refusal(403, "DENIED", "no access to team/quota")))
	newShell(t).try("push", p.Host+"/team/quota:v1").exits(4, "affix login")
}

func TestOneConfigForBothSidesOfACopy(t *testing.T) {
	t.Parallel()
	from, to, sh := rig.Start(t, rig.Olareg(rig.BasicAuth)), rig.Start(t, rig.Olareg(rig.BasicAuth)), newShell(t)
	for _, p := range []*rig.Proxy{from, to} {
		sh.affix("login", p.Host, "-u", rig.User, "-p", rig.Password, "--registry-config", "auth.json")
	}
	sh.affix("push", from.Host+"/app:v1", "--registry-config", "auth.json")
	sh.try("copy", from.Host+"/app:v1", to.Host+"/app:v1").exits(4, "")
	sh.affix("copy", from.Host+"/app:v1", to.Host+"/app:v1", "--registry-config", "auth.json")
	sh.env = append(sh.env, "REGISTRY_AUTH_FILE=auth.json")
	sh.affix("resolve", to.Host+"/app:v1")
}

func TestAProbeSaysOnceWhatIsLeft(t *testing.T) {
	t.Parallel()
	p := rig.Start(t, rig.Olareg(), rig.On("^DELETE .*/blobs/sha256", rig.Refusal(405, "UNSUPPORTED", "no")))
	out := newShell(t).affix("probe", "--write", p.Host+"/app")
	if strings.Count(out, "Could not remove") != 1 || !strings.Contains(out, "Could not remove 6 blobs;") {
		t.Fatal(out)
	}
}

// distribution 2.8 gives both codes while another job uploads the same blob, and only the second if the blob is missing.
func TestAManifestIsPutAgainWhileItsBlobIsRelinked(t *testing.T) {
	t.Parallel()
	relinking := rig.Answer(http.StatusBadRequest, "application/json", `{"errors":[{"code":"DIGEST_INVALID"},{"code":"MANIFEST_BLOB_UNKNOWN"}]}`)
	missing := rig.Refusal(http.StatusBadRequest, "MANIFEST_BLOB_UNKNOWN", "blob unknown to registry")
	const put = "^PUT .*/manifests/v1"
	sh, p := newShell(t), rig.Start(t, rig.Olareg(), rig.On(put, rig.First(2, relinking)))
	sh.files("file")
	push := []string{"push", p.Host + "/app:v1", "file", "--compatibility=max"}
	sh.affix(push...)
	equal(t, "PUTs", p.Count(put), 3)

	p.SetHabits(rig.On(put, missing))
	sh.try(push...).exits(1, "lacks something")
	equal(t, "PUTs for a missing blob", p.Count(put), 1)
}
