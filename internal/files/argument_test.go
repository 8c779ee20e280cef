package files

import (
	"os"
	"testing"
)

func TestParseArgument(t *testing.T) {
	t.Chdir(t.TempDir())
	for _, name := range []string{"app", "app:v1", "cafe\u0301"} {
		must(t, os.WriteFile(name, nil, 0o600))
	}
	for text, want := range map[string]Argument{
		"app:v1":               {"app:v1", ""},
		"app:v2":               {"app", "v2"},
		"app:v1:":              {"app:v1", ""},
		"app:v1:text/plain":    {"app:v1", "text/plain"},
		"caf\u00e9:text/plain": {"cafe\u0301", "text/plain"},
		`C:\a b\app.exe`:       {`C:\a b\app.exe`, ""},
		`c:/app.exe:a/b`:       {`c:/app.exe`, "a/b"},
		"x:a/b":                {"x", "a/b"},
		"-:a/b":                {"-", "a/b"},
	} {
		if got := ParseArgument(text); got != want {
			t.Errorf("%q: got %q, want %q", text, got, want)
		}
	}
}
