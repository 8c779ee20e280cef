package option

import (
	"context"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/spf13/cobra"

	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/parallel"
	"github.com/affix-oci/affix/internal/reference"
	"github.com/affix-oci/affix/internal/store"
	"github.com/affix-oci/affix/test/rig"
)

// pair returns the two sides of a copy, with these flags and a home that is logged in nowhere.
func pair(t *testing.T, flags ...string) (from, to *Target) {
	t.Setenv("DOCKER_CONFIG", t.TempDir())
	cmd, from, to := &cobra.Command{}, &Target{}, &Target{}
	BindPair(cmd, from, to)
	rig.Must(t, cmd.ParseFlags(flags))
	from.Opener()
	to.Opener() // the tests ask for them from many goroutines
	return from, to
}

func file(t *testing.T, data []byte) string {
	name := filepath.Join(t.TempDir(), "file")
	rig.Must(t, os.WriteFile(name, data, 0o600))
	return name
}

func put(ctx context.Context, target *Target, name string) error {
	ref, err := target.Parse(name)
	if err != nil {
		return err
	}
	s, err := target.Opener().Open(ctx, ref, store.Create)
	if err != nil {
		return err
	}
	_, err = s.PutBlob(ctx, store.BytesBlob(oci.Describe("a/b", []byte(name)), []byte(name)))
	return err
}

func TestRepositoriesShareConnectionsAndNotCredentials(t *testing.T) {
	h := rig.StartHosted(t, rig.Olareg())
	h.SetRoundTrip(0)
	config := fmt.Appendf(nil, `{"auths": {"%s": {"username": %q, "password": %q}, "%[1]s/locked": {"username": "ci", "password": "wrong"}}}`, h.Host, rig.User, rig.Password)
	_, to := pair(t, "--to-ca-file", file(t, h.CA), "--registry-config", file(t, config), "--concurrency", "5")
	rig.Must(t, parallel.Each(t.Context(), parallel.Indexes(20), func(ctx context.Context, i int) error {
		return put(ctx, to, fmt.Sprint(h.Host, "/app", i))
	}))
	if err := put(t.Context(), to, h.Host+"/locked/app"); !fault.Unauthorized.Matches(err) {
		t.Errorf("with another repository's login: %v", err)
	}
	if got := h.Traffic().Connections; got != 2 || h.Peak() > 5 || h.TokenService.Count("") != 21 {
		t.Errorf("%d connections, %d requests at once, %d tokens", got, h.Peak(), h.TokenService.Count(""))
	}
}

func TestWarmingGetsOneTokenForWritesAndMounts(t *testing.T) {
	h := rig.StartHosted(t, rig.Olareg())
	asked := make(chan string, 10)
	h.TokenService.SetHabits(rig.On("", func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		asked <- strings.Join(r.URL.Query()["scope"], " ")
		next.ServeHTTP(w, r)
	}))
	from, to := pair(t, "--to-insecure", "--to-username", rig.User, "--to-password", rig.Password)
	_, _, err := from.Opener().OpenOne(t.Context(), h.Host+"/app:v1", store.Read)
	rig.Must(t, err)
	to.Opener().Warm(t.Context(), reference.Reference{Registry: h.Host, Repository: "copy"}, store.Create)
	if got := <-asked; got != "repository:copy:pull,push repository:app:pull" {
		t.Errorf("the scopes are %q", got)
	}
	rig.Must(t, put(t.Context(), to, h.Host+"/copy"))
	if len(asked) > 0 {
		t.Errorf("a second token, for %s", <-asked)
	}
}

func TestAnotherRegistryGetsOnlyStoredCredentials(t *testing.T) {
	p := rig.Start(t, rig.Olareg(rig.BasicAuth), rig.On("", func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		if user, _, _ := r.BasicAuth(); user == "first" || r.Header.Get("X-Key") != "" {
			t.Errorf("the first registry's secret came along: %v", r.Header)
		}
		next.ServeHTTP(w, r)
	}))
	config := fmt.Appendf(nil, `{"auths": {%q: {"username": %q, "password": %q}}}`, p.Host, rig.User, rig.Password)
	_, to := pair(t, "--to-username", "first", "--to-password", "secret", "--to-header", "X-Key: secret", "--to-registry-config", file(t, config))
	other, _, err := to.Opener().OpenOtherRepo(t.Context(), reference.Reference{Registry: "localhost:1"}, "flag", p.Host+"/app", store.Create)
	rig.Must(t, err)
	_, err = other.PutBlob(t.Context(), store.BytesBlob(oci.Describe("a/b", []byte("blob")), []byte("blob")))
	rig.Must(t, err)
}
