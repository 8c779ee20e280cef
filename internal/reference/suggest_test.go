package reference

import (
	"errors"
	"strings"
	"testing"
)

func TestAnInvalidReferenceGetsTheLikelyFix(t *testing.T) {
	hex := strings.Repeat("ab", 32)
	for text, want := range map[string]string{
		"alpine:3":                                     "mean docker.io/library/alpine:3?",
		"docker://alpine":                              "mean docker.io/library/alpine?",
		"alpine@sha256:" + hex:                         "mean docker.io/library/alpine@sha256:" + hex + "?",
		"oci://r.example/chart:1.2.3+build.4":          "mean oci://r.example/chart:1.2.3_build.4? Helm",
		"r.example/app:feature/login":                  "mean r.example/app:feature-login?",
		"r.example:5000/app@v1":                        "mean r.example:5000/app:v1?",
		"r.example/app:sha256:" + hex:                  "mean r.example/app@sha256:" + hex + "?",
		"r.example/app@" + hex:                         "mean r.example/app@sha256:" + hex + "?",
		"r.example/app@SHA256:" + strings.ToUpper(hex): "mean r.example/app@sha256:" + hex + "?",
		"oci:dir:v1":                                   "write dir:v1, with --oci-layout",
		"oci:/srv/dir:v1":                              "write /srv/dir:v1, with --oci-layout",
		"oci-archive:app.tar":                          "write app.tar, with --oci-layout",
		"ocidir://dir:v1":                              "write dir:v1, with --oci-layout",
		"docker-daemon:app:v1":                         "docker save",
		"dir:out":                                      "skopeo copy",
		"r.example":                                    "",
		"localhost:5000":                               "",
		"./dir:v1":                                     "",
		"app.tgz:v1":                                   "",
		"r.example/app@" + hex[:12]:                    "",
		"me:secret@r.example/app:v1":                   "",
		"me:secret@host":                               "",
		"https://me:secret@host":                       "",
	} {
		_, err := ParseRegistry(text)
		invalid, ok := errors.AsType[InvalidError](err)
		if got := invalid.Suggestion(); !ok || !strings.Contains(got, want) || want == "" && got != "" {
			t.Errorf("%s: %v: got %q, want %q", text, err, got, want)
		}
	}
	if got := Suggest("bitnami/nginx:1"); !strings.Contains(got, "docker.io/bitnami/nginx:1") {
		t.Errorf("a name whose host is not found: %q", got)
	}
	for _, valid := range []string{"oci:5000/app:v1", "oci://r.example/app:v1"} {
		if _, err := ParseRegistry(valid); err != nil || Suggest(valid) != "" {
			t.Errorf("%s: %v, %q", valid, err, Suggest(valid))
		}
	}
	if ref, err := ParseLayout("oci:v1"); err != nil || ref.Layout != "oci" {
		t.Errorf("a layout called oci: %v, %v", ref, err)
	}
	if _, err := ParseLayout("oci:dir:v1"); !errors.As(err, new(InvalidError)) {
		t.Errorf("a layout named as for skopeo: %v", err)
	}
}
