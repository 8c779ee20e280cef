package e2e

import (
	"bytes"
	"crypto/tls"
	"fmt"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/affix-oci/affix/test/rig"
)

// far starts a hosted front that the shell is logged in to. Only counts matter, so it is not far at all.
func far(t *testing.T, start func(rig.T, rig.Backend, ...rig.Habit) *rig.Hosted) (*rig.Hosted, *shell) {
	h, sh := start(t, rig.Olareg()), newShell(t)
	h.SetRoundTrip(0)
	sh.env = append(sh.env, rig.LogIn(t, t.TempDir(), h)...)
	sh.write("ca.crt", h.CA) // macOS and Windows do not read SSL_CERT_FILE
	return h, sh
}

const trustFront = "--ca-file=ca.crt"

func TestSmallRequestsShareAConnectionAndAToken(t *testing.T) {
	t.Parallel()
	h, sh := far(t, rig.StartHosted)
	var names []string
	for i := range 100 {
		names = append(names, fmt.Sprint("f", i))
	}
	sh.files(names...)
	push := append([]string{"push", h.Host + "/app:v1", trustFront}, names...)
	sh.affix(push...)
	equal(t, "connections", h.Traffic().Connections, 2)
	equal(t, "tokens", h.TokenService.Count(""), 1)
	if challenged := h.Count("") - (2*101 + 3); challenged > 4 { // two requests a blob, two forms, and a look at the tag
		t.Fatalf("%d requests were challenged", challenged)
	}

	h.Reset()
	equal(t, "blobs said to exist", strings.Count(sh.affix(push...), "Exists"), 101)
	equal(t, "uploads of what is there", h.Count("^POST"), 0)

	h.Reset()
	sh.affix("pull", h.Host+"/app:v1", "-o", "out", trustFront)
	sh.holds("out/f99", []byte("f99"))
	equal(t, "traffic of the pull", h.Traffic(), rig.Traffic{Requests: 3 + 2*100, Connections: 3, ManifestGETs: 1})

	h.Reset()
	sh.affix("copy", h.Host+"/app:v1", h.Host+"/copy:v1", "--from-ca-file=ca.crt", "--to-ca-file=ca.crt")
	equal(t, "tokens for both sides of a copy", h.TokenService.Count(""), 2)
	equal(t, "blobs read rather than mounted", h.Storage.Count(""), 0)
	sh.affix("manifest", "delete", "-f", h.Host+"/copy:v1", trustFront) // a scope that only the challenge names
	sh.try("resolve", h.Host+"/copy:v1", trustFront).exits(3, "")
}

func TestLargeTransfersHaveConnectionsOfTheirOwn(t *testing.T) {
	t.Parallel()
	for _, start := range []func(rig.T, rig.Backend, ...rig.Habit) *rig.Hosted{rig.StartHosted, rig.StartHostedHTTP1} {
		h, sh := far(t, start)
		onlyHTTP1 := rig.On("^PATCH|signature=", func(w http.ResponseWriter, r *http.Request, next http.Handler) {
			if r.ProtoMajor != 1 || r.Header.Get("Authorization") != "" && r.Method == http.MethodGet {
				t.Errorf("%s %s by %s, with %v", r.Method, r.URL, r.Proto, r.Header)
			}
			next.ServeHTTP(w, r)
		})
		h.SetHabits(onlyHTTP1)
		h.Storage.SetHabits(onlyHTTP1)
		data := rig.Noise(1, 24<<20)
		sh.write("large", data)
		sh.affix("push", h.Host+"/app:v1", "large", trustFront)
		sh.affix("pull", h.Host+"/app:v1", "-o", "out", trustFront)
		sh.holds("out/large", data)
		equal(t, "ranges", h.Storage.Count(""), 3)
	}
}

func TestASilentSharedConnectionIsReplaced(t *testing.T) {
	t.Parallel()
	h, sh := far(t, rig.StartHosted)
	var first atomic.Pointer[string]
	h.SetHabits(rig.On("", func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		first.CompareAndSwap(nil, &r.RemoteAddr)
		if *first.Load() == r.RemoteAddr {
			<-r.Context().Done()
			return
		}
		next.ServeHTTP(w, r)
	}))
	sh.affix("push", h.Host+"/app:v1", "--stall-timeout", "3s", trustFront)
}

func TestTokenServices(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		habit  rig.Habit
		code   int
		stderr string
		tokens int
	}{
		"asks for a wait":   {rig.RetryAfter("", 2), 0, "", 2},
		"fails once":        {rig.On("", rig.First(1, rig.Answer(502, "", ""))), 0, "", 2},
		"has moved":         {rig.On("^GET /token", redirectTo("/new")), 0, "", 2},
		"quotes the expiry": {rig.On("", editBody(func(b []byte) []byte { return bytes.Replace(b, []byte(":300"), []byte(`:"300"`), 1) })), 0, "", 1},
		"refuses":           {rig.On("", rig.Refusal(404, "DENIED", "no")), 4, "could not get a token", 1},
		"gives a page":      {rig.On("", rig.Answer(200, "text/html", "<html>")), 1, "contains no token", 1},
		"gives a bad token": {rig.On("", rig.Answer(200, "", `{"token":"bad"}`)), 4, "authentication required", 2},
		"never ends":        {rig.On("", endless(200, "", "{")), 1, "token.*limit of 1 MiB", 1},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			h, sh := far(t, rig.StartHosted)
			h.TokenService.SetHabits(c.habit)
			sh.try("blob", "push", h.Host+"/app", "ca.crt", trustFront).exits(c.code, c.stderr)
			equal(t, "requests to the token service", h.TokenService.Count(""), c.tokens)
		})
	}
}

func TestATokenServiceThatRefusesTheSourceOfAMount(t *testing.T) {
	t.Parallel()
	h, sh := far(t, rig.StartHosted)
	sh.affix("push", h.Host+"/app:v1", "ca.crt", trustFront)
	h.TokenService.SetHabits(rig.On("scope=.*scope=", rig.Refusal(403, "DENIED", "one repository at a time")))
	sh.affix("copy", h.Host+"/app:v1", h.Host+"/copy:v1", "--from-ca-file=ca.crt", "--to-ca-file=ca.crt")
	sh.affix("pull", h.Host+"/copy:v1", "-o", "out", trustFront)
}

func TestWithoutHTTP2NoDialToStorageWaitsForAnother(t *testing.T) {
	t.Parallel()
	h, sh := far(t, rig.StartHostedHTTP1)
	sh.files("a", "b")
	sh.affix("push", h.Host+"/app:v1", "a", "b", trustFront)
	// No handshake ends until both have begun.
	var begun atomic.Int64
	both := make(chan struct{})
	storage := rig.StartTLS(t, h.Direct.Behind, &tls.Config{GetConfigForClient: func(*tls.ClientHelloInfo) (*tls.Config, error) {
		if begun.Add(1) == 2 {
			close(both)
		}
		<-both
		return nil, nil
	}})
	h.SetHabits(rig.On("^GET .*/blobs/", redirectTo("https://"+storage.Host)))
	got := sh.try("pull", h.Host+"/app:v1", "-o", "out", "--debug", trustFront)
	got.ok()
	if strings.Contains(got.stderr, "stalled") {
		t.Fatal(got.stderr)
	}
}
