package oci

import (
	"runtime"
	"slices"
	"strings"

	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/affix-oci/affix/internal/fault"
)

// ParsePlatform reads os[/arch][/variant][:os_version]. The architecture defaults to this machine's.
func ParsePlatform(text string) (ocispec.Platform, error) {
	path, version, _ := strings.Cut(text, ":")
	parts := strings.Split(path, "/")
	if len(parts) > 3 || slices.Contains(parts[:min(2, len(parts))], "") {
		return ocispec.Platform{}, fault.Usage.Errorf("platform %q does not have the form os[/arch][/variant][:os_version]", text)
	}
	platform := ocispec.Platform{OS: parts[0], Architecture: runtime.GOARCH, OSVersion: version}
	if len(parts) > 1 {
		platform.Architecture = parts[1]
	}
	if len(parts) > 2 {
		platform.Variant = parts[2]
	}
	return platform, nil
}

// FormatPlatform is the reverse of ParsePlatform. It gives "" for nil.
func FormatPlatform(p *ocispec.Platform) string {
	if p == nil {
		return ""
	}
	text := p.OS + "/" + p.Architecture
	if p.Variant != "" {
		text += "/" + p.Variant
	}
	if p.OSVersion != "" {
		text += ":" + p.OSVersion
	}
	return text
}
