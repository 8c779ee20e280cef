// Package credential reads and writes registry credentials where Docker and podman keep them.
package credential

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"oras.land/oras-go/v2/registry/remote/auth"
	"oras.land/oras-go/v2/registry/remote/credentials"

	"github.com/affix-oci/affix/internal/notice"
	"github.com/affix-oci/affix/internal/safefile"
	"github.com/affix-oci/affix/internal/textfile"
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
	cfg, file, err := f.writable()
	if err != nil {
		return err
	}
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
	if err := file.Put(ctx, address, cred); err != nil {
		return err
	}
	// Under another spelling, an older login could win.
	for _, key := range spellings(cfg.Auths, scopeOf(name)) {
		if key != address {
			err = errors.Join(err, file.Put(ctx, key, cred))
		}
	}
	return err
}

// Remove forgets the credential for a name, however its key is spelled.
func (f Files) Remove(ctx context.Context, name string) error {
	cfg, file, err := f.writable()
	if err != nil {
		return err
	}
	scope := scopeOf(name)
	for _, key := range unique(slices.Concat(spellings(cfg.Auths, scope), spellings(cfg.CredHelpers, scope), []string{addressOf(name), name})) {
		if helper := cfg.helperFor(name); helper != "" {
			if err := erase(ctx, helper, key); err != nil {
				return fmt.Errorf("docker-credential-%s: %w", helper, err)
			}
		}
		if err := file.Delete(ctx, key); err != nil {
			return err
		}
	}
	for _, key := range slices.Sorted(maps.Keys(cfg.Auths)) {
		if strings.HasPrefix(scopeOf(key), scope+"/") {
			notice.Infof(ctx, "there is still a login for %s; log out of that name to remove it", key)
		}
	}
	if len(f) == 0 {
		for _, other := range podmanFiles() {
			if cfg, _, _ := load(other); len(spellings(cfg.Auths, scope)) > 0 {
				notice.Infof(ctx, "there is still a login in %s; give that file with --registry-config to remove it", other)
			}
		}
	}
	return nil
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

// writable opens the first file for change, after rewriting it as plain UTF-8 if it is not.
func (f Files) writable() (config, *credentials.FileStore, error) {
	cfg, raw, err := load(f.first())
	if err != nil {
		return cfg, nil, err
	}
	if text, _ := textfile.Decode(raw); !bytes.Equal(text, raw) {
		if err := safefile.Output(f.first(), text); err != nil {
			return cfg, nil, err
		}
	}
	file, err := credentials.NewFileStore(f.first())
	return cfg, file, err
}

func unique(keys []string) (kept []string) {
	for _, key := range keys {
		if !slices.Contains(kept, key) {
			kept = append(kept, key)
		}
	}
	return kept
}
