// Package credential reads and writes registry credentials where Docker and podman keep them.
package credential

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"unicode"

	"oras.land/oras-go/v2/registry/remote/auth"
	"oras.land/oras-go/v2/registry/remote/credentials"

	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/notice"
)

// DockerDir is the folder of Docker's configuration.
func DockerDir() string {
	home, _ := os.UserHomeDir() // without a home there is simply nothing to find
	return cmp.Or(os.Getenv("DOCKER_CONFIG"), filepath.Join(home, ".docker"))
}

// Files are Docker config files in order of precedence. None means Docker's own, and then podman's.
type Files []string

// first is the file that is written.
func (f Files) first() string {
	if len(f) == 0 {
		return filepath.Join(DockerDir(), "config.json")
	}
	return f[0]
}

// WarnOfMissing names each file that is not there.
func (f Files) WarnOfMissing(ctx context.Context) {
	for _, file := range f {
		if _, err := os.Stat(file); errors.Is(err, fs.ErrNotExist) {
			notice.Warnf(ctx, "the file %s of --registry-config does not exist", file)
		}
	}
}

// ownHeaders are not taken from a config. Docker has written its own name there, a secret
// for its daemon must not go to every registry, and the others belong to single requests.
var ownHeaders = []string{"user-agent", "authorization", "proxy-authorization", "host", "range", "accept", "accept-encoding", "content-type", "content-length"}

var headerName = regexp.MustCompile("^[\\w!#$%&'*+.^`|~-]+$")

// IsHeader reports whether HTTP allows a name and a value.
func IsHeader(name, value string) bool {
	return headerName.MatchString(name) && !strings.ContainsFunc(value, func(c rune) bool { return c != '\t' && unicode.IsControl(c) })
}

// Headers returns those that the first file wants sent with each request.
func (f Files) Headers(ctx context.Context) http.Header {
	header := http.Header{}
	if info, err := os.Stat(f.first()); err != nil || !info.Mode().IsRegular() { // a pipe can be read only once, for its logins
		return header
	}
	cfg, _, _ := load(f.first()) // looking for a login says what is wrong with it
	var values map[string]json.RawMessage
	_ = json.Unmarshal(cfg.Headers, &values) // anything but an object names no header
	for name, raw := range values {
		var value string
		switch err := json.Unmarshal(raw, &value); {
		case slices.Contains(ownHeaders, strings.ToLower(name)):
		case err != nil || !IsHeader(name, strings.TrimSpace(value)):
			notice.Warnf(ctx, "leaving out %q of the HttpHeaders in %s, which is no valid header", name, f.first())
		default:
			header.Set(name, strings.TrimSpace(value))
		}
	}
	return header
}

// podmanRunDir holds a folder for each user ID. podman logs in there when XDG_RUNTIME_DIR is not set, as in most CI jobs.
var podmanRunDir = "/run/containers"

func podmanFiles() (files []string) {
	add := func(base string, below ...string) {
		if base != "" {
			files = append(files, filepath.Join(base, filepath.Join(below...)))
		}
	}
	add(os.Getenv("REGISTRY_AUTH_FILE"))
	add(os.Getenv("XDG_RUNTIME_DIR"), "containers", "auth.json")
	// The folder is often closed to all but root, which is not worth a warning.
	runFile := filepath.Join(podmanRunDir, strconv.Itoa(os.Getuid()), "auth.json")
	if _, err := os.Stat(runFile); err == nil {
		add(runFile)
	}
	add(os.Getenv("XDG_CONFIG_HOME"), "containers", "auth.json")
	home, _ := os.UserHomeDir() // without a home there is nothing to find
	add(home, ".config", "containers", "auth.json")
	return slices.Compact(files)
}

// Save stores cred for a name, registry[/path], in the first file or its helper.
func (f Files) Save(ctx context.Context, name string, cred auth.Credential) error {
	if strings.Contains(cred.Username, ":") {
		return fault.Usage.Errorf("a user name with a colon cannot be stored")
	}
	return edit(ctx, f.first(), true, func(cfg config, auths entries) error {
		address := addressOf(name)
		if helper := cfg.helperFor(name); helper != "" {
			if err := credentials.NewNativeStore(helper).Put(ctx, address, cred); err != nil {
				return fmt.Errorf("docker-credential-%s: %w", helper, err)
			}
			if !strings.Contains(name, "/") && len(spellings(cfg.Auths, scopeOf(name))) == 0 {
				return nil
			}
			// An empty entry tells which paths to ask the helper for, and replaces a secret in the file.
			cred = auth.EmptyCredential
		}
		// Under another spelling, an older login could win.
		for _, key := range append(spellings(cfg.Auths, scopeOf(name)), address) {
			auths.put(key, cred)
		}
		return nil
	})
}

// Remove forgets the credential for a name, however its key is spelled.
func (f Files) Remove(ctx context.Context, name string) error {
	scope := scopeOf(name)
	err := edit(ctx, f.first(), false, func(cfg config, auths entries) error {
		for _, key := range unique(slices.Concat(spellings(cfg.Auths, scope), spellings(cfg.CredHelpers, scope), []string{addressOf(name), name})) {
			if helper := cfg.helperFor(name); helper != "" {
				if err := erase(ctx, helper, key); err != nil {
					return fmt.Errorf("docker-credential-%s: %w", helper, err)
				}
			}
			delete(auths, key)
		}
		for _, key := range slices.Sorted(maps.Keys(auths)) {
			if strings.HasPrefix(scopeOf(key), scope+"/") {
				notice.Infof(ctx, "there is still a login for %s; log out of that name to remove it", key)
			}
		}
		return nil
	})
	if len(f) == 0 && err == nil {
		for _, other := range podmanFiles() {
			if cfg, _, _ := load(other); len(spellings(cfg.Auths, scope)) > 0 {
				notice.Infof(ctx, "there is still a login in %s; give that file with --registry-config to remove it", other)
			}
		}
	}
	return err
}

// erase ignores a failure if the login is gone afterwards. Helpers report a missing login in different ways.
func erase(ctx context.Context, helper, address string) error {
	store := credentials.NewNativeStore(helper)
	err := store.Delete(ctx, address)
	if err != nil {
		if left, getErr := store.Get(ctx, address); getErr == nil && left == auth.EmptyCredential {
			return nil
		}
	}
	return err
}

func unique(keys []string) (kept []string) {
	for _, key := range keys {
		if !slices.Contains(kept, key) {
			kept = append(kept, key)
		}
	}
	return kept
}
