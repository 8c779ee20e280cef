// Package credential reads and writes registry credentials where Docker keeps them.
package credential

import (
	"bytes"
	"cmp"
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"

	"github.com/sirupsen/logrus"
	"oras.land/oras-go/v2/registry/remote/auth"
	"oras.land/oras-go/v2/registry/remote/credentials"

	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/safefile"
	"github.com/affix-oci/affix/internal/textfile"
)

// DockerDir is the folder of Docker's configuration.
func DockerDir() string {
	home, _ := os.UserHomeDir() // without a home there is simply nothing to find
	return cmp.Or(os.Getenv("DOCKER_CONFIG"), filepath.Join(home, ".docker"))
}

// Files are Docker config files in order of precedence. None means the default one.
type Files []string

func (f Files) paths() []string {
	if len(f) == 0 {
		return []string{filepath.Join(DockerDir(), "config.json")}
	}
	return f
}

type config struct {
	Auths       map[string]login  `json:"auths"`
	CredsStore  string            `json:"credsStore"`
	CredHelpers map[string]string `json:"credHelpers"`
}

type login struct {
	Auth          string `json:"auth"`
	Username      string `json:"username"`
	Password      string `json:"password"`
	IdentityToken string `json:"identitytoken"`
	RegistryToken string `json:"registrytoken"`
}

// Find returns the credential for a repository, or an empty one.
func (f Files) Find(ctx context.Context, registry, repository string) (auth.Credential, error) {
	for _, file := range f.paths() {
		cfg, _, err := load(file)
		if err != nil {
			return auth.EmptyCredential, err
		}
		cred, err := cfg.find(ctx, registry, repository)
		if err != nil {
			return cred, fmt.Errorf("read the credentials for %s through %s: %w", registry, file, err)
		}
		if cred != auth.EmptyCredential {
			return cred, nil
		}
	}
	return auth.EmptyCredential, nil
}

func (c config) find(ctx context.Context, registry, repository string) (auth.Credential, error) {
	key := c.keyFor(registry, repository)
	server := credentials.ServerAddressFromRegistry(registry)
	helper := cmp.Or(c.CredHelpers[key], c.CredHelpers[server], c.CredHelpers[registry], c.CredsStore)
	if helper == "" {
		return c.Auths[key].credential()
	}
	for _, address := range slices.Compact([]string{cmp.Or(key, server), server}) {
		cred, err := credentials.NewNativeStore(helper).Get(ctx, address)
		if err != nil || cred != auth.EmptyCredential {
			return cred, err
		}
	}
	return c.Auths[key].credential()
}

// keyFor picks the entry with the longest path that leads to the repository.
func (c config) keyFor(registry, repository string) string {
	host := scopeOf(credentials.ServerAddressFromRegistry(registry))
	byScope := map[string]string{}
	var onHost []string
	for _, key := range slices.Sorted(maps.Keys(c.Auths)) {
		scope := scopeOf(key)
		if byScope[scope] == "" || key == scope {
			byScope[scope] = key
		}
		if strings.HasPrefix(scope, host+"/") {
			onHost = append(onHost, key)
		}
	}
	for scope := path.Join(host, repository); scope != "." && scope != "/"; scope = path.Dir(scope) {
		if key := byScope[scope]; key != "" {
			return key
		}
	}
	// Docker ignores the path, so a sole entry serves its whole host.
	if len(onHost) == 1 {
		return onHost[0]
	}
	return ""
}

// scopeOf reduces the spellings of a key to host[/path].
func scopeOf(key string) string {
	if _, rest, found := strings.Cut(key, "://"); found {
		key = strings.TrimSuffix(strings.TrimSuffix(strings.TrimRight(rest, "/"), "/v1"), "/v2")
	}
	key = strings.ToLower(strings.TrimRight(key, "/"))
	if rest, found := strings.CutPrefix(key, "index.docker.io"); found && (rest == "" || rest[0] == '/') {
		return "docker.io" + rest
	}
	return key
}

func (l login) credential() (auth.Credential, error) {
	cred := auth.Credential{Username: l.Username, Password: l.Password, RefreshToken: l.IdentityToken, AccessToken: l.RegistryToken}
	if l.Auth == "" {
		return cred, nil
	}
	pair, err := base64.StdEncoding.DecodeString(l.Auth)
	var found bool
	if cred.Username, cred.Password, found = strings.Cut(string(pair), ":"); err != nil || !found {
		return auth.EmptyCredential, fault.Usage.Errorf(`its "auth" is not the base64 of username:password`)
	}
	return cred, nil
}

// Save stores cred for an address, registry[/path], in the first file or its helper.
func (f Files) Save(ctx context.Context, address string, cred auth.Credential) error {
	store, err := f.writable()
	if err != nil {
		return err
	}
	return store.Put(ctx, credentials.ServerAddressFromRegistry(address), cred)
}

// Remove forgets the credential for an address, however its key is spelled.
func (f Files) Remove(ctx context.Context, address string) error {
	store, err := f.writable()
	if err != nil {
		return err
	}
	cfg, _, err := load(f.paths()[0])
	if err != nil {
		return err
	}
	server := credentials.ServerAddressFromRegistry(address)
	for key := range cfg.Auths {
		if key != server && scopeOf(key) == scopeOf(server) {
			if err := store.Delete(ctx, key); err != nil {
				return err
			}
		}
	}
	for _, key := range slices.Sorted(maps.Keys(cfg.Auths)) {
		if strings.HasPrefix(scopeOf(key), scopeOf(server)+"/") {
			logrus.Infof("the credentials for %s stay; log out of that name to remove them", key)
		}
	}
	return store.Delete(ctx, server)
}

// writable opens the first file for change, after rewriting it as plain UTF-8 if it is not.
func (f Files) writable() (credentials.Store, error) {
	file := f.paths()[0]
	_, raw, err := load(file)
	if err != nil {
		return nil, err
	}
	if text, _ := textfile.Decode(raw); !bytes.Equal(text, raw) {
		if err := safefile.Output(file, text); err != nil {
			return nil, err
		}
	}
	return credentials.NewStore(file, credentials.StoreOptions{AllowPlaintextPut: true})
}

func load(file string) (cfg config, raw []byte, err error) {
	raw, err = os.ReadFile(file)
	if errors.Is(err, fs.ErrNotExist) || err == nil && len(bytes.TrimSpace(raw)) == 0 {
		return cfg, nil, nil
	}
	if err == nil {
		err = textfile.Unmarshal(raw, &cfg)
	}
	if err != nil {
		return cfg, nil, fmt.Errorf("read %s: %w", file, err)
	}
	return cfg, raw, nil
}
