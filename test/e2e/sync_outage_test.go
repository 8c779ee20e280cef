//go:build unix

package e2e

import (
	"net"
	"net/http"
	"strings"
	"testing"

	"github.com/affix-oci/affix/test/rig"
)

func TestSyncGivesUpOnWhatEveryTagWouldMeet(t *testing.T) {
	t.Parallel()
	const tags = 301 // not round, so that one request lists them
	source := rig.Start(t, rig.Olareg())
	seedSigned(t, source.Repository("app"), tags)
	denied, broken := rig.Refusal(http.StatusForbidden, "DENIED", "no"), rig.Refusal(http.StatusInternalServerError, "UNKNOWN", "broken")
	for name, c := range map[string]struct {
		from, to    rig.Habit
		flag        string
		code, lines int
		says        string
	}{
		"no access":           {rig.All(), rig.On("/app/", denied), "--force=false", 4, 0, "403.*affix login"},
		"no access in a plan": {rig.All(), rig.On("/app/", denied), "--check", 4, 0, "403"},
		"read only":           {rig.All(), rig.On("^(POST|PUT)", denied), "--force=false", 4, 0, "301 of 301 tags left: the target takes no upload"},
		"the target breaks":   {rig.All(), rig.On("/manifests/", broken), "--force=false", 1, 0, "301 of 301 tags left: the target fails.*500"},
		"the source breaks":   {rig.On("/manifests/|last=", broken), rig.All(), "--force=false", 1, 0, "301 of 301 tags left: the source fails.*500"},
		"over quota":          {rig.All(), rig.On("^POST", rig.Refusal(http.StatusForbidden, "DENIED", "quota exceeded")), "--force=false", 5, 16, "one tag after another fails.*quota"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			from, to := rig.Start(t, source.Behind, c.from), rig.Start(t, rig.Olareg(), c.to)
			got := newShell(t).try("sync", from.Host+"/app", to.Host+"/app", c.flag)
			got.exits(c.code, c.says)
			if lines := strings.Count(got.stderr, "\n  "); lines > c.lines {
				t.Fatalf("%d failures are listed:\n%s", lines, got.stderr)
			}
			equal(t, "requests about the last tag", to.Count("/manifests/v99"), 0)
		})
	}
}

func TestSyncGoesOnPastManyBlockedImages(t *testing.T) {
	t.Parallel()
	from, to, sh := rig.Start(t, rig.Olareg()), rig.Start(t, rig.Olareg()), newShell(t)
	seedSigned(t, from.Repository("app"), 60)
	from.SetHabits(rig.On(`/manifests/v[0-2]`, rig.Refusal(http.StatusForbidden, "DENIED", "blocked")))
	to.SetHabits(rig.On(`^PUT .*/manifests/v[34]`, rig.Refusal(http.StatusForbidden, "DENIED", "protected")))
	got := sh.sync(4, from.Host+"/app", to.Host+"/app").statuses()
	equal(t, "failed", strings.Count(got, "=failed"), 45)
	equal(t, "copied", strings.Count(got, "=copied"), 15)
}

func TestSyncTellsOfADeadRegistryOnce(t *testing.T) {
	t.Parallel()
	from, sh := rig.Start(t, rig.Olareg(), rig.On("/v2/_catalog", rig.Answer(http.StatusOK, "application/json", `{"repositories":["a","b","c"]}`))), newShell(t)
	for _, name := range []string{"a", "b", "c"} {
		seedSigned(t, from.Repository(name), 1)
	}
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	rig.Must(t, err)
	rig.Must(t, listener.Close())
	got := sh.try("sync", from.Host+"/*", listener.Addr().String()+"/*", "--format=json")
	got.exits(1, "3 repositories: .* cannot be reached.*Hint: check the host")
	equal(t, "repositories in the JSON", len(decode[synced](t, got.stdout).Repositories), 3)
}
