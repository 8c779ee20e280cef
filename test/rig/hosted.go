package rig

import (
	"crypto/rand"
	"crypto/tls"
	"encoding/json"
	"net/http"
	"os"
	"path/filepath"
	"time"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/store/registry"
)

// HostedRoundTrip is the distance to a hosted registry.
const HostedRoundTrip = 50 * time.Millisecond

// Hosted is what stands before a hosted registry: TLS with HTTP/2, scoped bearer
// tokens from a second port, and blob downloads redirected to a third. Anyone
// may pull; writing takes User and Password.
type Hosted struct {
	// Proxy is the registry's port. Its habits see a request before its token is checked.
	*Proxy
	TokenService, Storage *Proxy
	// Direct is a plain way to the same registry, which is not counted.
	Direct *Proxy
}

// StartHosted puts the hosted front before a backend, at HostedRoundTrip.
func StartHosted(t T, backend Backend, habits ...Habit) *Hosted {
	return startHosted(t, backend, []string{"h2", "http/1.1"}, habits)
}

// StartHostedHTTP1 is StartHosted without HTTP/2.
func StartHostedHTTP1(t T, backend Backend, habits ...Habit) *Hosted {
	return startHosted(t, backend, []string{"http/1.1"}, habits)
}

func startHosted(t T, backend Backend, protocols []string, habits []Habit) *Hosted {
	h := &Hosted{Direct: Start(t, backend)}
	serve := func(handler http.Handler, habits ...Habit) *Proxy {
		return StartTLS(t, func(T) http.Handler { return handler }, &tls.Config{NextProtos: protocols}, habits...)
	}
	tokens, signer := &tokenService{}, urlSigner(rand.Text())
	h.TokenService = serve(tokens)
	h.Storage = serve(signer.check(h.Direct.backend))
	h.Proxy = serve(All(tokens.guard("https://"+h.TokenService.Host+"/token"), signer.redirect(h.Storage.Host))(h.Direct.backend), habits...)
	h.SetRoundTrip(HostedRoundTrip)
	return h
}

func (h *Hosted) ports() []*Proxy { return []*Proxy{h.Proxy, h.TokenService, h.Storage} }

// Repository opens a repository as a store, past the front.
func (h *Hosted) Repository(name string) *registry.Repository { return h.Direct.Repository(name) }

// SetRoundTrip sets the distance of the connections to come. A test that only counts can do with zero.
func (h *Hosted) SetRoundTrip(d time.Duration) {
	for _, p := range h.ports() {
		p.RoundTrip.Store(int64(d))
	}
}

// SetRate limits each connection, in bytes a second. Zero is no limit.
func (h *Hosted) SetRate(rate int64) {
	for _, p := range h.ports() {
		p.Rate.Store(rate)
	}
}

// Reset removes the habits of all three ports, and starts their counts afresh.
func (h *Hosted) Reset() {
	for _, p := range h.ports() {
		p.SetHabits()
	}
}

// Traffic adds up the three ports.
func (h *Hosted) Traffic() (total Traffic) {
	for _, p := range h.ports() {
		total = total.Plus(p.Traffic())
	}
	return total
}

// LogIn writes a Docker config into home, and returns the environment in which
// affix, oras, regctl, regsync and skopeo trust the fronts and are User there.
func LogIn(t T, home string, fronts ...*Hosted) (env []string) {
	type login struct {
		Auth []byte `json:"auth"`
	}
	logins := map[string]login{}
	var authorities []byte
	for _, h := range fronts {
		logins[h.Host] = login{[]byte(User + ":" + Password)}
		authorities = append(authorities, h.CA...)
	}
	config, err := json.Marshal(map[string]map[string]login{"auths": logins})
	Must(t, err)
	dir, ca := filepath.Join(home, ".docker"), filepath.Join(home, "hosted.crt")
	Must(t, os.MkdirAll(dir, 0o700))
	Must(t, os.WriteFile(filepath.Join(dir, "config.json"), config, 0o600))
	Must(t, os.WriteFile(ca, authorities, 0o600))
	return []string{"HOME=" + home, "DOCKER_CONFIG=" + dir, "SSL_CERT_FILE=" + ca}
}

// urlSigner is a secret that makes storage URLs, each good for a GET of one blob.
type urlSigner string

func (s urlSigner) sign(method, path string) string {
	return digest.FromString(string(s) + method + path).Encoded()
}

func (s urlSigner) redirect(storage string) Habit {
	return On(`^GET .*/blobs/sha\d+:`, func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		if ask(next, r, http.MethodHead, "blobs/"+referenceOf(r)).Code != http.StatusOK {
			next.ServeHTTP(w, r)
			return
		}
		http.Redirect(w, r, "https://"+storage+r.URL.Path+"?signature="+s.sign(r.Method, r.URL.Path), http.StatusTemporaryRedirect)
	})
}

// check lets Authorization pass, since other clients keep it where only the port differs.
func (s urlSigner) check(next http.Handler) http.Handler {
	return when("", func(r *http.Request) bool { return r.URL.Query().Get("signature") != s.sign(r.Method, r.URL.Path) },
		Answer(http.StatusForbidden, "application/xml", "<Error><Code>SignatureDoesNotMatch</Code></Error>"))(next)
}
