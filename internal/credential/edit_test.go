//go:build unix

package credential

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"oras.land/oras-go/v2/registry/remote/auth"
)

var ci = auth.Credential{Username: "ci", Password: "secret"}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestALinkedConfigIsChangedThroughItsLink(t *testing.T) {
	dir := t.TempDir()
	link, target := filepath.Join(dir, "config.json"), filepath.Join(dir, "dotfiles", "docker.json")
	must(t, os.Symlink("dotfiles/docker.json", link)) // which is not there yet
	must(t, Files{link}.Save(t.Context(), "a.test", ci))
	if got := userFor(t, Files{target}, "a.test/app"); got != "ci" {
		t.Errorf("after the login, the target has %q", got)
	}
	must(t, Files{link}.Remove(t.Context(), "a.test"))
	info, err := os.Stat(target)
	must(t, err)
	if _, err := os.Readlink(link); err != nil || info.Mode() != 0o600 || userFor(t, Files{target}, "a.test/app") != "" {
		t.Errorf("after the logout: the link gives %v, and its target has the mode %s", err, info.Mode())
	}
}

func TestLoginsAtOnceAreAllStored(t *testing.T) {
	files := Files{filepath.Join(t.TempDir(), "new", "config.json")}
	var logins sync.WaitGroup
	for i := range 32 {
		logins.Go(func() {
			if err := files.Save(t.Context(), fmt.Sprint("r", i, ".test"), ci); err != nil {
				t.Error(err)
			}
		})
	}
	logins.Wait()
	if cfg, _, err := load(files[0]); err != nil || len(cfg.Auths) != 32 {
		t.Errorf("%d logins: %v", len(cfg.Auths), err)
	}
}

func TestALoginKeepsWhatElseAConfigHolds(t *testing.T) {
	for before, kept := range map[string]string{
		"null": "", `{"auths": null}`: "", " ": "", `{"auths": {"a.test": null}}`: "",
		`{"psFormat": "x", "auths": {"b.test": {"email": "e"}}}`: `"b.test":{"email":"e"}},"psFormat":"x"}`,
	} {
		files := Files{filepath.Join(t.TempDir(), "config.json")}
		write(t, files[0], before)
		must(t, files.Save(t.Context(), "a.test", ci))
		after, err := os.ReadFile(files[0])
		if err != nil || userFor(t, files, "a.test/app") != "ci" || !strings.Contains(strings.Join(strings.Fields(string(after)), ""), kept) {
			t.Errorf("%s has become %s: %v", before, after, err)
		}
	}
}

func TestAConfigThatIsNoPlainFileIsLeftAlone(t *testing.T) {
	pipe := filepath.Join(t.TempDir(), "config.json")
	must(t, syscall.Mkfifo(pipe, 0o600))
	if err := (Files{pipe}).Save(t.Context(), "a.test", ci); err == nil || !strings.Contains(err.Error(), "not a plain file") {
		t.Error(err)
	}
}

// A second name in another directory stands in for a mount.
func TestOneFileInTwoDirectoriesHasOneLock(t *testing.T) {
	first, second := filepath.Join(t.TempDir(), "config.json"), filepath.Join(t.TempDir(), "config.json")
	write(t, first, "{}")
	must(t, os.Link(first, second))
	defer lock(t.Context(), first)()
	ctx, cancel := context.WithTimeout(t.Context(), 20*time.Millisecond)
	defer cancel()
	if err := (Files{second}).Save(ctx, "a.test", ci); !errors.Is(err, context.DeadlineExceeded) {
		t.Errorf("the second login has not waited: %v", err)
	}
}

func TestAFileIsOverwrittenInPlace(t *testing.T) {
	file := filepath.Join(t.TempDir(), "config.json")
	for _, text := range []string{`{"a": 1}`, `{"a": 1, "longer": 2}`, `{}`} {
		must(t, overwrite(file, []byte(text)))
		if got, err := os.ReadFile(file); err != nil || string(got) != text {
			t.Errorf("%q: %v", got, err)
		}
	}
}
