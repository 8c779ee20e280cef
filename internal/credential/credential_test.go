package credential

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"testing"

	"oras.land/oras-go/v2/registry/remote/auth"
)

func write(t *testing.T, file, text string) {
	t.Helper()
	if err := errors.Join(os.MkdirAll(filepath.Dir(file), 0o700), os.WriteFile(file, []byte(text), 0o700)); err != nil {
		t.Fatal(err)
	}
}

// logins is a config in which each key has itself for a user name.
func logins(keys ...string) string {
	var entries []string
	for _, key := range keys {
		entries = append(entries, fmt.Sprintf(`%q: {"username": %[1]q, "password": "p"}`, key))
	}
	return `{"auths": {` + strings.Join(entries, ",") + `}}`
}

func userFor(t *testing.T, files Files, name string) string {
	t.Helper()
	registry, repository, _ := strings.Cut(name, "/")
	cred, err := new(Finder).Find(t.Context(), files, registry, repository)
	if err != nil {
		t.Fatal(err)
	}
	return cred.Username
}

func TestTheLongestPathWins(t *testing.T) {
	file := filepath.Join(t.TempDir(), "config.json")
	write(t, file, logins(hubAddress, "docker.io/team", "https://old.test/v2/", "a.test", "a.test/team", "a.test/team/sub",
		"one.test/team", "two.test/x", "two.test/y", "port.test:443"))
	for name, want := range map[string]string{
		"docker.io/library/alpine":      hubAddress,
		"registry-1.docker.io/team/app": "docker.io/team",
		"old.test/app":                  "https://old.test/v2/",
		"a.test/team/sub/app":           "a.test/team/sub",
		"a.test/team":                   "a.test/team",
		"a.test/teammate/app":           "a.test",
		"a.test:443/app":                "a.test",
		"port.test/app":                 "port.test:443",
		"a.test:5000/team/app":          "",
		"one.test/other/app":            "one.test/team",
		"two.test/z/app":                "",
	} {
		if got := userFor(t, Files{file}, name); got != want {
			t.Errorf("%s: got %q, want %q", name, got, want)
		}
	}
}

func TestEverySpellingOfDockerHub(t *testing.T) {
	file := filepath.Join(t.TempDir(), "config.json")
	for _, host := range hubHosts {
		for _, key := range []string{host, host + "/v1/", "https://" + host, "https://" + host + "/v2/"} {
			write(t, file, logins(key))
			for _, registry := range hubHosts {
				if got := userFor(t, Files{file}, registry+"/library/alpine"); got != key {
					t.Errorf("%s does not find %s", registry, key)
				}
			}
			if err := (Files{file}).Remove(t.Context(), "docker.io"); err != nil || userFor(t, Files{file}, "docker.io/a") != "" {
				t.Errorf("%s outlives a logout: %v", key, err)
			}
		}
	}
}

func TestDockerComesFirstThenPodmanThenTheEnvironment(t *testing.T) {
	dir := t.TempDir()
	for name, value := range map[string]string{
		"HOME": dir, "USERPROFILE": dir, "DOCKER_CONFIG": "", "XDG_CONFIG_HOME": "", "XDG_RUNTIME_DIR": dir + "/run", "REGISTRY_AUTH_FILE": dir + "/named.json",
	} {
		t.Setenv(name, value)
	}
	t.Setenv("DOCKER_AUTH_CONFIG", logins("a.test", "ci.test"))
	defer func(old string) { podmanRunDir = old }(podmanRunDir)
	podmanRunDir = dir
	equalUser := func(name, want string) {
		t.Helper()
		if got := userFor(t, nil, name); got != want {
			t.Errorf("got the login of %q, want that of %s", got, want)
		}
	}
	equalUser("a.test/app", "a.test")
	for _, file := range []string{".config/containers/auth.json", fmt.Sprint(os.Getuid(), "/auth.json"), "run/containers/auth.json", "named.json", ".docker/config.json"} {
		write(t, filepath.Join(dir, file), fmt.Sprintf(`{"auths": {"a.test": {"username": %q, "password": "p"}}}`, file))
		equalUser("a.test/app", file)
	}
	equalUser("ci.test/app", "ci.test")
	t.Setenv("DOCKER_AUTH_CONFIG", "broken")
	if got := userFor(t, Files{dir + "/absent.json"}, "a.test/app"); got != "" {
		t.Errorf("%s is read though another file is named", got)
	}
	write(t, dir+"/named.json", "broken")
	if got := userFor(t, nil, "b.test/app"); got != "" {
		t.Errorf("got %q", got)
	}
}

// helperScript keeps each login in a file beside it, under exactly the address that it is given.
const helperScript = `#!/bin/sh
in=$(cat); address=$in
[ "$1" = store ] && address=$(echo "$in" | cut -d'"' -f4)
file=$0.$(echo "$address" | tr /: __)
[ "$1" = store ] || [ -f "$file" ] || { echo "credentials not found in native keychain"; exit 1; }
case $1 in store) echo "$in" >"$file";; get) cat "$file";; erase) rm "$file";; esac
`

func TestHelpersKeepEverySecret(t *testing.T) {
	if runtime.GOOS == "windows" {
		t.Skip("the helper is a shell script")
	}
	for _, c := range []struct{ config, host string }{
		{`{"credsStore": "fake"}`, "a.test"},
		{`{"credHelpers": {"a.test": "fake"}}`, "a.test"},
		{`{"credsStore": "fake", "auths": {"https://a.test": {"username": "old", "password": "secret"}}}`, "a.test"},
		{`{"credsStore": "fake"}`, "index.docker.io"},
		{`{"credHelpers": {"docker.io": "fake"}}`, "registry-1.docker.io"},
		{`{"credHelpers": {"https://index.docker.io/v1/": "fake"}}`, "docker.io"},
	} {
		dir := t.TempDir()
		t.Setenv("PATH", dir+string(os.PathListSeparator)+os.Getenv("PATH"))
		files := Files{dir + "/config.json"}
		write(t, dir+"/docker-credential-fake", helperScript)
		write(t, files[0], c.config)
		check := func(err error, team, other string) {
			t.Helper()
			text, _ := os.ReadFile(files[0])
			got := [2]string{userFor(t, files, c.host+"/team/app"), userFor(t, files, c.host+"/other/app")}
			if err != nil || got != [2]string{team, other} || strings.Contains(string(text), `"auth"`) || strings.Contains(string(text), "secret") {
				t.Fatalf("%s: found %q, error %v, file %s", c.config, got, err, text)
			}
		}
		check(files.Save(t.Context(), c.host, auth.Credential{Username: "all", Password: "secret"}), "all", "all")
		check(files.Save(t.Context(), c.host+"/team", auth.Credential{Username: "team", Password: "secret"}), "team", "all")
		check(files.Remove(t.Context(), c.host+"/team"), "all", "all")
		check(files.Remove(t.Context(), c.host), "", "")
		check(files.Remove(t.Context(), c.host), "", "")
	}
}

func TestEachSpellingOfBase64(t *testing.T) {
	file := filepath.Join(t.TempDir(), "config.json")
	for _, encoded := range []string{"Y2k6cA==", "Y2k6cA", `Y2k6\ncA==\n`, " Y2k6cA= "} {
		write(t, file, `{"auths": {"a.test": {"auth": "`+encoded+`"}}}`)
		if got := userFor(t, Files{file}, "a.test/app"); got != "ci" {
			t.Errorf("%s: %q", encoded, got)
		}
	}
}
