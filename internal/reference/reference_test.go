package reference

import (
	"net/url"
	"strings"
	"testing"

	"github.com/affix-oci/affix/internal/fault"
)

var hex = strings.Repeat("ab", 32)

func TestParseLayout(t *testing.T) {
	for text, want := range map[string][2]string{
		"dir":                    {"dir", ""},
		"dir:v1,v2":              {"dir", "v1"},
		"./a b/dir/:v1":          {"./a b/dir/", "v1"},
		`C:\layout`:              {`C:\layout`, ""},
		`C:\layout:v1`:           {`C:\layout`, "v1"},
		"job@2/layout:v1":        {"job@2/layout", "v1"},
		"dir:feature/x":          {"dir", "feature/x"},
		"dir:v1@sha256:" + hex:   {"dir", "sha256:" + hex},
		"a@b/dir@sha256:" + hex:  {"a@b/dir", "sha256:" + hex},
		"layout@shared:v1":       {"layout@shared", "v1"},
		"backup.tar:with spaces": {"backup.tar", "with spaces"},
	} {
		if ref, err := ParseLayout(text); err != nil || ref.Layout != want[0] || ref.Name() != want[1] {
			t.Errorf("%q: got %q and %q, %v", text, ref.Layout, ref.Name(), err)
		}
	}
}

func TestParseRegistry(t *testing.T) {
	for text, want := range map[string]string{
		"oci://example.com/Team/App:V1\r":  "example.com/team/app:V1",
		"https://example.com/app/":         "example.com/app",
		"[::1]:5000/app:a,b":               "[::1]:5000/app:a",
		"example.com/app:v1@sha256:" + hex: "example.com/app:v1@sha256:" + hex,
		"example.com":                      "",
		"https://example.com":              "",
		"ftp://example.com/app":            "",
		"example.com/app:,b":               "example.com/app:b",
		"example.com/../app":               "",
		"example.com/app@":                 "",
		"/srv/layout:v1":                   "",
	} {
		ref, err := ParseRegistry(text)
		if want == "" && !fault.Usage.Matches(err) || want != "" && (err != nil || ref.String() != want) {
			t.Errorf("%q: got %q, %v", text, ref, err)
		}
	}
}

// What parses must print as something that parses the same, and be safe in a URL.
func FuzzParseRegistry(f *testing.F) {
	f.Add("localhost:5000/a/b:v1,v2")
	f.Add("docker://example.com/App:v1@sha256:" + hex)
	f.Fuzz(func(t *testing.T, text string) {
		ref, err := ParseRegistry(text)
		if err != nil {
			if !fault.Usage.Matches(err) {
				t.Fatal(err)
			}
			return
		}
		path := "/v2/" + ref.Repository + "/manifests/" + ref.Name()
		if u, err := url.Parse("https://" + ref.Registry + path); err != nil || u.Host != ref.Registry || u.Path != path {
			t.Fatalf("%q makes the URL %v: %v", text, u, err)
		}
		if again, err := ParseRegistry("oci://" + ref.String()); err != nil || again.Path() != ref.Path() || again.Name() != ref.Name() {
			t.Fatalf("%q prints as %q, which gives %q: %v", text, ref, again, err)
		}
	})
}

func FuzzParseLayout(f *testing.F) {
	f.Add(`C:\a:b,c`)
	f.Add("a@sha256:" + hex)
	f.Fuzz(func(t *testing.T, text string) {
		if ref, err := ParseLayout(text); err == nil && (ref.Layout == "" || !strings.HasPrefix(text, ref.Layout) || !strings.Contains(text, ref.Name())) {
			t.Fatalf("%q gives %+v", text, ref)
		}
	})
}
