package oci

import (
	"cmp"
	"slices"
	"strconv"
	"strings"

	"github.com/containerd/platforms"
	ocispec "github.com/opencontainers/image-spec/specs-go/v1"
)

// fit is how far a platform is from the one that is wanted. Zero is exact.
type fit struct{ variant, version float64 }

// The steps from a perfect fit. An older variant lies between, by its distance.
const (
	unstated = 100 // the entry says less, and so makes no demand
	unasked  = 200 // the entry makes a demand that the question left open
)

// MatchesPlatform reports whether content for got will do for want.
func MatchesPlatform(got *ocispec.Platform, want ocispec.Platform) bool {
	_, ok := fitOf(got, want)
	return ok
}

// ForPlatform returns the entries that fit want best. Those spelled exactly
// like it come first, and the rest keep their order, as image-spec asks.
func ForPlatform(entries []Descriptor, want ocispec.Platform) []Descriptor {
	var best []Descriptor
	var least fit
	for _, entry := range entries {
		f, ok := fitOf(entry.Platform, want)
		switch order := cmp.Or(cmp.Compare(f.variant, least.variant), cmp.Compare(f.version, least.version)); {
		case !ok:
		case best == nil || order < 0:
			best, least = []Descriptor{entry}, f
		case order == 0:
			best = append(best, entry)
		}
	}
	inexact := func(entry Descriptor) bool { return FormatPlatform(entry.Platform) != FormatPlatform(&want) }
	exact := slices.DeleteFunc(slices.Clone(best), inexact)
	return append(exact, slices.DeleteFunc(best, func(entry Descriptor) bool { return !inexact(entry) })...)
}

// fitOf reads both sides as containerd does, so aarch64 is arm64, which is
// arm64/v8. Unlike a runtime, it never settles for another architecture.
func fitOf(got *ocispec.Platform, want ocispec.Platform) (f fit, ok bool) {
	if got == nil || got.OS == "" {
		return f, false
	}
	has, wants := platforms.Normalize(*got), platforms.Normalize(want)
	if has.OS != wants.OS || has.Architecture != wants.Architecture {
		return f, false
	}
	hasLevel, hasKnown := variantLevel(has)
	wantsLevel, wantsKnown := variantLevel(wants)
	switch ordered := hasKnown && wantsKnown; {
	case has.Variant == wants.Variant:
	case ordered && hasLevel <= wantsLevel:
		f.variant = wantsLevel - hasLevel
	case got.Variant == "" && has.Variant == impliedVariant(has):
		f.variant = unstated
	case want.Variant == "" && wants.Variant == impliedVariant(wants):
		f.variant = unasked + hasLevel
	default:
		return f, false
	}
	switch {
	case want.OSVersion == "" || got.OSVersion == want.OSVersion:
	case has.OS == "windows" && windowsBuild(got.OSVersion) == windowsBuild(want.OSVersion):
		f.version = 1
	case got.OSVersion == "":
		f.version = unstated
	default:
		return f, false
	}
	return f, true
}

// impliedVariant is what the bare name of an architecture means, unlike an alias such as armel.
func impliedVariant(p ocispec.Platform) string {
	return platforms.Normalize(ocispec.Platform{OS: p.OS, Architecture: p.Architecture}).Variant
}

// variantLevel orders variants such as v7 and v8.2, of which each runs those below it.
func variantLevel(p ocispec.Platform) (level float64, known bool) {
	variant := cmp.Or(p.Variant, map[string]string{"amd64": "v1", "arm64": "v8"}[p.Architecture])
	level, err := strconv.ParseFloat(strings.TrimPrefix(variant, "v"), 64)
	return level, err == nil && 0 < level && level < unstated
}

// windowsBuild drops the revision from a version such as 10.0.20348.2700, as it does not decide what runs.
func windowsBuild(version string) string {
	parts := strings.Split(version, ".")
	return strings.Join(parts[:min(3, len(parts))], ".")
}
