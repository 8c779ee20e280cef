//go:build unix

package e2e

import (
	"fmt"
	"net/http"
	"os"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/affix-oci/affix/test/rig"
)

// useHelper gives the shell a credential helper. $n in secret is the number of the call. calls counts them.
func useHelper(sh *shell, secret string) (calls func() int) {
	sh.write("bin/docker-credential-ci", fmt.Appendf(nil, `#!/bin/sh
echo >>"$0.calls"; n=$(($(wc -l <"$0.calls")))
echo "{\"Username\": \"ci\", \"Secret\": \"%s\"}"
`, secret))
	rig.Must(sh.t, os.Chmod(sh.path("bin/docker-credential-ci"), 0o755))
	sh.write("docker/config.json", []byte(`{"credsStore": "ci"}`))
	sh.env = append(sh.env, "PATH="+sh.path("bin")+":"+os.Getenv("PATH"), "DOCKER_CONFIG="+sh.path("docker"))
	return func() int {
		lines, _ := os.ReadFile(sh.path("bin/docker-credential-ci.calls"))
		return len(lines)
	}
}

// secretIs accepts only the secret that valid returns: in each request or, with tokens, as the price of a token.
func secretIs(tokens bool, valid func(r *http.Request) string) rig.Habit {
	return rig.On("", func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		want := valid(r)
		_, secret, _ := r.BasicAuth()
		switch {
		case r.URL.Path == "/token" && secret == want:
			fmt.Fprintf(w, `{"token": %q}`, secret)
		case !tokens && secret == want, r.Header.Get("Authorization") == "Bearer "+want:
			next.ServeHTTP(w, r)
		case tokens:
			w.Header().Set("WWW-Authenticate", `Bearer realm="http://`+r.Host+`/token"`)
			w.WriteHeader(http.StatusUnauthorized)
		default:
			w.Header().Set("WWW-Authenticate", `Basic realm="test"`)
			w.WriteHeader(http.StatusUnauthorized)
		}
	})
}

func TestAHelperIsAskedAgainWhenItsSecretExpires(t *testing.T) {
	t.Parallel()
	for _, tokens := range []bool{false, true} {
		p, sh := rig.Start(t, rig.Olareg()), newShell(t)
		sh.files("file")
		sh.affix("push", "--oci-layout", "source:a,b,c,d,e,f,g,h", "file")
		// The first secret is good for the blobs only, so that all tags are refused at once.
		var expired atomic.Bool
		p.SetHabits(secretIs(tokens, func(r *http.Request) string {
			if r.Method == http.MethodPut && strings.Contains(r.URL.Path, "/manifests/") {
				expired.Store(true)
			}
			if expired.Load() {
				return "2"
			}
			return "1"
		}))
		calls := useHelper(sh, "$n")
		sh.affix("sync", "--from-oci-layout", "source", p.Host+"/app")
		equal(t, "calls of the helper", calls(), 2)

		for secret, want := range map[string]int{"wrong": 2, "wrong$n": 3} {
			other := newShell(t)
			calls := useHelper(other, secret)
			other.try("sync", "--from-oci-layout", sh.path("source"), p.Host+"/app").exits(4, "401")
			equal(t, "calls of a helper that says "+secret, calls(), want)
		}
	}
}

func gitLabLogin(host, password string) string {
	return fmt.Sprintf(`DOCKER_AUTH_CONFIG={"auths": {%q: {"username": %q, "password": %q}}}`, host, rig.User, password)
}

func TestTheCatalogIsReadWithTheLogin(t *testing.T) {
	t.Parallel()
	catalog := func(isKnown func(*http.Request) bool) rig.Habit {
		return rig.On("/v2/_catalog", func(w http.ResponseWriter, r *http.Request, _ http.Handler) {
			switch {
			case isKnown(r):
				fmt.Fprintf(w, `{"repositories": ["private", "public"]}`)
			case r.Header.Get("Authorization") == "":
				fmt.Fprintf(w, `{"repositories": ["public"]}`)
			default:
				w.WriteHeader(http.StatusUnauthorized)
			}
		})
	}
	for name, habit := range map[string]rig.Habit{
		"no challenge at all": catalog(func(r *http.Request) bool {
			_, password, _ := r.BasicAuth()
			return password == rig.Password
		}),
		"Quay": rig.All(
			rig.On("/token.*catalog", rig.Refusal(http.StatusBadRequest, "INVALID_REQUEST", "unable to decode the scope")),
			catalog(func(r *http.Request) bool { return strings.HasPrefix(r.Header.Get("Authorization"), "Bearer secret-") }),
			rig.Tokens(1000)),
	} {
		t.Run(name, func(t *testing.T) {
			p, mirror, sh := rig.Start(t, rig.Olareg()), rig.Start(t, rig.Olareg()), newShell(t)
			sh.affix("push", p.Host+"/private:v1")
			sh.affix("push", p.Host+"/public:v1")
			p.SetHabits(habit)
			equal(t, "without a login", sh.affix("repo", "ls", p.Host), "public")
			sh.env = append(sh.env, gitLabLogin(p.Host, rig.Password))
			equal(t, "with a login", sh.affix("repo", "ls", p.Host), "private\npublic")
			sh.affix("sync", p.Host+"/*", mirror.Host+"/all/*")
			sh.affix("resolve", mirror.Host+"/all/private:v1")
			sh.try("repo", "ls", p.Host, "-u", rig.User, "-p", "wrong").exits(4, "401")
		})
	}
}

func TestATokenServiceThatReadsOneScope(t *testing.T) {
	t.Parallel()
	h, sh := rig.StartHosted(t, rig.Olareg()), newShell(t)
	h.SetRoundTrip(0)
	sh.env = append(sh.env, rig.LogIn(t, t.TempDir(), h)...)
	h.TokenService.SetHabits(rig.On("scope=.*scope=", func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		query := r.URL.Query()
		query.Set("scope", query.Get("scope"))
		r.URL.RawQuery = query.Encode()
		next.ServeHTTP(w, r)
	}))
	sh.files("a", "b", "c")
	want := sh.digest("push", h.Host+"/source:v1", "a", "b", "c")
	for _, target := range []string{"/target:v1", "/before:v1"} {
		sh.affix("copy", "-r", h.Host+"/source:v1", h.Host+target)
		equal(t, target, sh.affix("resolve", h.Host+target), want)
	}
}

func TestABasicChallengeOnTheBasePathDoesNotStick(t *testing.T) {
	t.Parallel()
	h, source, sh := rig.StartHosted(t, rig.Olareg()), rig.Start(t, rig.Olareg()), newShell(t)
	h.SetRoundTrip(0)
	sh.affix("push", source.Host+"/app:v1")
	sh.affix("sync", source.Host+"/app", h.Direct.Host+"/app")
	sh.write("ca.crt", h.CA)
	// The source waits, so that the challenge is the first thing that the target says.
	challenged := make(chan struct{})
	h.SetHabits(rig.On(`/v2/( |$)`, rig.First(1, func(w http.ResponseWriter, _ *http.Request, _ http.Handler) {
		defer close(challenged)
		w.Header().Set("WWW-Authenticate", `Basic realm="harbor"`)
		w.Header().Set("Content-Length", "0")
		w.WriteHeader(http.StatusUnauthorized)
		_ = http.NewResponseController(w).Flush()
	})))
	source.SetHabits(rig.On("/manifests/|/tags/", func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		select {
		case <-challenged:
		case <-r.Context().Done():
		}
		next.ServeHTTP(w, r)
	}))
	sh.affix("sync", "--check", source.Host+"/app", h.Host+"/app", "--to-ca-file", "ca.crt")
}

func TestInvalidEntriesInATagListAreSkipped(t *testing.T) {
	t.Parallel()
	p, mirror, sh := rig.Start(t, rig.Olareg(rig.NoAPI)), rig.Start(t, rig.Olareg()), newShell(t)
	app := p.Host + "/app"
	image := sh.digest("push", app+":v1,v2")
	// The first page is full of them, and has no link to the next.
	var junk []string
	for i := range 997 {
		junk = append(junk, strconv.Quote(fmt.Sprint("-", i)))
	}
	first := `{"tags": [` + strings.Join(junk, ",") + `, "` + image + `", "a b", "v1"]}`
	p.SetHabits(rig.On("/tags/list", func(w http.ResponseWriter, r *http.Request, _ http.Handler) {
		if r.URL.Query().Get("last") != "" {
			fmt.Fprintf(w, `{"tags": ["v2"]}`)
			return
		}
		if r.URL.Query().Get("n") == "" {
			w.Header().Set("Link", `</v2/app/tags/list?last=v1>; rel="next"`)
		}
		fmt.Fprintf(w, "%s", first)
	}))
	for _, args := range [][]string{
		{"repo", "tags", app}, {"sync", app, mirror.Host + "/app"}, {"discover", "--all-tags", app},
		{"backup", app, "-o", "backup"}, {"repo", "check", app}, {"repo", "prune", app, "--force"},
	} {
		got := sh.try(args...)
		got.ok()
		equal(t, "notices of "+got.line, strings.Count(got.stderr, "not valid tags"), 1)
	}
	equal(t, "tags", sh.affix("repo", "tags", app), "v1\nv2")
	equal(t, "mirrored", sh.affix("repo", "tags", mirror.Host+"/app"), "v1\nv2")
}
