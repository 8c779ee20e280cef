package credential

import "testing"

func TestKeyFor(t *testing.T) {
	cfg := config{Auths: map[string]login{
		"https://index.docker.io/v1/": {}, "docker.io/team": {},
		"https://old.test/v2/": {}, "a.test": {}, "a.test/team": {}, "a.test/team/sub": {},
		"one.test/team": {}, "two.test/x": {}, "two.test/y": {},
	}}
	for _, c := range [][3]string{
		{"docker.io", "library/alpine", "https://index.docker.io/v1/"},
		{"registry-1.docker.io", "team/app", "docker.io/team"},
		{"old.test", "app", "https://old.test/v2/"},
		{"a.test", "team/sub/app", "a.test/team/sub"},
		{"a.test", "team", "a.test/team"},
		{"a.test", "teammate/app", "a.test"},
		{"a.test:5000", "team/app", ""},
		{"one.test", "other/app", "one.test/team"},
		{"two.test", "z/app", ""},
	} {
		if got := cfg.keyFor(c[0], c[1]); got != c[2] {
			t.Errorf("%s/%s: got %q, want %q", c[0], c[1], got, c[2])
		}
	}
}
