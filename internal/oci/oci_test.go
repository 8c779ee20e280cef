package oci

import (
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/opencontainers/go-digest"
)

func TestDigestTags(t *testing.T) {
	hex := strings.Repeat("ab", 32)
	if tag := ReferrersTag(digest.Digest("sha512:" + hex + hex)); tag != "sha512-"+hex {
		t.Errorf("the tag is not truncated: %s", tag)
	}

}

// Whatever a manifest points to must be safe to use as a file name.
func FuzzParse(f *testing.F) {
	f.Add([]byte(`{"schemaVersion":2,"config":{"digest":"sha256:../../x"}}`))
	f.Add([]byte(`{"manifests":[{"digest":"` + digest.FromString("") + `","size":-1}]}`))
	f.Add([]byte(`{"blobs":[{"digest":"` + digest.FromString("") + `"}],"subject":{"digest":"` + digest.FromString("") + `"}}`))
	f.Fuzz(func(t *testing.T, raw []byte) {
		m, err := Parse(raw, "", digest.Canonical)
		if err != nil {
			return
		}
		links := slices.Concat(m.Blobs(), m.Children, []Descriptor{m.Entry()})
		if m.Subject != nil {
			links = append(links, *m.Subject)
		}
		for _, link := range links {
			if hex := link.Digest.Encoded(); filepath.Base(hex) != hex || !link.Digest.Algorithm().Available() || link.Size < 0 {
				t.Fatalf("%+v", link)
			}
		}
	})
}

func FuzzParsePlatform(f *testing.F) {
	f.Add("linux/arm/v7:10.0")
	f.Add("linux")
	f.Fuzz(func(t *testing.T, text string) {
		platform, err := ParsePlatform(text)
		if err != nil {
			return
		}
		if again, err := ParsePlatform(FormatPlatform(&platform)); err != nil || !MatchesPlatform(&again, platform) || !MatchesPlatform(&platform, again) {
			t.Fatalf("%q: %+v, then %+v: %v", text, platform, again, err)
		}
	})
}
