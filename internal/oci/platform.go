package oci

import (
	"regexp"
	"runtime"
	"slices"
	"strings"

	"github.com/containerd/platforms"
	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/affix-oci/affix/internal/fault"
)

// ParsePlatform reads os[/arch][/variant][:os_version]. The architecture
// defaults to this machine's. Before an architecture, as in arm64 or arm/v7, the OS defaults to linux.
func ParsePlatform(text string) (ocispec.Platform, error) {
	path, version, _ := strings.Cut(text, ":")
	parts := withOS(strings.Split(path, "/"))
	if len(parts) > 3 || strings.ContainsAny(text, ", \t\r\n") || slices.Contains(parts[:min(2, len(parts))], "") {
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

var variantPattern = regexp.MustCompile(`^v\d`)

// withOS puts linux before an architecture. containerd would take this machine's OS, for which there are seldom images.
func withOS(parts []string) []string {
	read, err := platforms.Parse(parts[0])
	isArchitecture := err == nil && read.OS != platforms.Normalize(ocispec.Platform{OS: parts[0]}).OS
	switch {
	case isArchitecture && len(parts) == 1:
		return []string{"linux", read.Architecture, read.Variant}
	case isArchitecture && len(parts) == 2 && variantPattern.MatchString(parts[1]):
		return []string{"linux", read.Architecture, parts[1]}
	}
	return parts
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
