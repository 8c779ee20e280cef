package oci

import (
	"strings"
	"testing"
)

func TestThePlatformsThatFitBest(t *testing.T) {
	for _, c := range []struct{ want, among, best string }{
		{"linux/amd64", "linux/amd64/v3 linux/amd64", "linux/amd64"},
		{"linux/amd64", "linux/amd64/v1 linux/amd64", "linux/amd64 linux/amd64/v1"},
		{"linux/amd64", "linux/amd64/v3 linux/amd64/v2", "linux/amd64/v2"},
		{"linux/amd64/v3", "linux/amd64 linux/amd64/v4 linux/amd64/v2", "linux/amd64/v2"},
		{"linux/amd64/v2", "linux/amd64/v3 linux/amd64", "linux/amd64"},
		{"linux/amd64/v2", "linux/amd64/v3", ""},
		{"linux/amd64", "linux/386 windows/amd64", ""},
		{"Linux/x86_64", "linux/arm64 linux/amd64", "linux/amd64"},
		{"linux/arm64/v8", "linux/arm/v8 linux/arm64", "linux/arm64"},
		{"linux/arm64", "linux/arm64/v9 linux/aarch64/v8", "linux/aarch64/v8"},
		{"linux/arm64/v9", "linux/arm64 linux/arm64/v8.2", "linux/arm64/v8.2"},
		{"linux/arm", "linux/arm/v6 linux/arm/v7", "linux/arm/v7"},
		{"linux/arm", "linux/arm/v5 linux/arm/v6", "linux/arm/v6"},
		{"linux/arm/v6", "linux/arm linux/arm/v5", "linux/arm/v5"},
		{"linux/arm/v6", "linux/arm/v7 linux/arm", "linux/arm"},
		{"arm64", "linux/amd64 windows/arm64 linux/arm64/v8", "linux/arm64/v8"},
		{"x86_64", "linux/arm64 linux/amd64", "linux/amd64"},
		{"arm/v6", "linux/arm/v7 linux/arm/v6", "linux/arm/v6"},
		{"armel", "linux/arm/v7 linux/arm/v6", "linux/arm/v6"},
		{"linux/armel", "linux/arm/v7", ""},
		{"linux/ppc64le/power9", "linux/ppc64le/power10 linux/ppc64le", "linux/ppc64le"},
		{"windows/amd64", "windows/amd64:10.0.17763.1 windows/amd64:10.0.20348.1", "windows/amd64:10.0.17763.1 windows/amd64:10.0.20348.1"},
		{"windows/amd64:10.0.20348", "windows/amd64 windows/amd64:10.0.17763.1 windows/amd64:10.0.20348.1", "windows/amd64:10.0.20348.1"},
		{"windows/amd64:10.0.20348.2", "windows/amd64:10.0.20348.1 windows/amd64:10.0.20348.2", "windows/amd64:10.0.20348.2"},
		{"windows/amd64:10.0.20348.2", "windows/amd64:10.0.17763.1 windows/amd64", "windows/amd64"},
		{"windows/amd64:10.0.20348.2", "windows/amd64:10.0.17763.1", ""},
	} {
		entries := []Descriptor{{}}
		for text := range strings.FieldsSeq(c.among) {
			platform, _ := ParsePlatform(text)
			entries = append(entries, Descriptor{Platform: &platform})
		}
		want, _ := ParsePlatform(c.want)
		var best []string
		for _, entry := range ForPlatform(entries, want) {
			best = append(best, FormatPlatform(entry.Platform))
		}
		if got := strings.Join(best, " "); got != c.best {
			t.Errorf("%s among %s: got %q, want %q", c.want, c.among, got, c.best)
		}
	}
}
