package credential

import (
	"bytes"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path"
	"slices"
	"strings"

	"oras.land/oras-go/v2/registry/remote/auth"

	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/textfile"
)

// config is what Docker's and podman's files have in common.
type config struct {
	Auths       map[string]login  `json:"auths"`
	CredsStore  string            `json:"credsStore"`
	CredHelpers map[string]string `json:"credHelpers"`
	Headers     json.RawMessage   `json:"HttpHeaders"`
}

// hubAddress is the key under which Docker keeps the login of Docker Hub.
const hubAddress = "https://index.docker.io/v1/"

var hubHosts = []string{"docker.io", "index.docker.io", "registry-1.docker.io", "registry.hub.docker.com"}

// scopeOf reduces the spellings of a key to host[/path].
func scopeOf(key string) string {
	key = strings.ToLower(strings.TrimRight(key, "/"))
	if _, rest, found := strings.Cut(key, "://"); found {
		key = strings.TrimSuffix(strings.TrimSuffix(rest, "/v1"), "/v2")
	}
	host, rest, _ := strings.Cut(key, "/")
	host = strings.TrimSuffix(host, ":443")
	if slices.Contains(hubHosts, host) {
		host = "docker.io"
	}
	if rest == "v1" || rest == "v2" {
		return host
	}
	return path.Join(host, rest)
}

// addressOf is the key to store a login under.
func addressOf(name string) string {
	if scopeOf(name) == "docker.io" {
		return hubAddress
	}
	return name
}

// scopesOf lists the scopes that hold name, from name itself to its host.
func scopesOf(name string) (scopes []string) {
	host, rest, _ := strings.Cut(name, "/")
	for scope := path.Join(scopeOf(host), rest); scope != "." && scope != "/"; scope = path.Dir(scope) {
		scopes = append(scopes, scope)
	}
	return scopes
}

// spellings returns the keys that mean scope, the one that a login writes first.
func spellings[V any](entries map[string]V, scope string) (keys []string) {
	for _, key := range slices.Sorted(maps.Keys(entries)) {
		if key == addressOf(scope) {
			keys = slices.Insert(keys, 0, key)
		} else if scopeOf(key) == scope {
			keys = append(keys, key)
		}
	}
	return keys
}

// helperFor returns the helper that keeps the login for host[/path]. None means the file itself.
func (c config) helperFor(name string) string {
	for _, scope := range scopesOf(name) {
		if keys := spellings(c.CredHelpers, scope); len(keys) > 0 {
			return c.CredHelpers[keys[0]]
		}
	}
	return c.CredsStore
}

// keysFor lists where the login for a repository may be, the longest path first.
func (c config) keysFor(registry, repository string) (keys []string) {
	for _, scope := range scopesOf(path.Join(registry, repository)) {
		keys = slices.Concat(keys, spellings(c.Auths, scope), spellings(c.CredHelpers, scope))
	}
	keys = append(keys, addressOf(registry), registry) // a helper needs no entry in the file
	below := slices.DeleteFunc(slices.Collect(maps.Keys(c.Auths)), func(key string) bool {
		return !strings.HasPrefix(scopeOf(key), scopeOf(registry)+"/")
	})
	// Docker ignores the path, so a sole entry serves its whole host.
	if len(below) == 1 {
		keys = append(keys, below[0])
	}
	return keys
}

type login struct {
	Auth          string `json:"auth,omitempty"`
	Username      string `json:"username,omitempty"`
	Password      string `json:"password,omitempty"`
	IdentityToken string `json:"identitytoken,omitempty"`
	RegistryToken string `json:"registrytoken,omitempty"`
}

func (l login) credential() (auth.Credential, error) {
	cred := auth.Credential{Username: l.Username, Password: l.Password, RefreshToken: l.IdentityToken, AccessToken: l.RegistryToken}
	if l.Auth == "" {
		return cred, nil
	}
	// Kubernetes takes it without its padding, and the base64 program leaves white space.
	pair, err := base64.RawStdEncoding.DecodeString(strings.TrimRight(strings.Join(strings.Fields(l.Auth), ""), "="))
	var found bool
	cred.Username, cred.Password, found = strings.Cut(string(pair), ":")
	if err != nil || !found {
		return auth.EmptyCredential, fault.Usage.Errorf(`its "auth" is not the base64 of username:password`)
	}
	return cred, nil
}

// environment stands in the place of a file name, for the config that GitLab CI puts in this variable.
const environment = "$DOCKER_AUTH_CONFIG"

func load(file string) (cfg config, raw []byte, err error) {
	if file == environment {
		raw = []byte(os.ExpandEnv(environment))
	} else {
		raw, err = os.ReadFile(file)
	}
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
