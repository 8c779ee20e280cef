package attachment

import (
	"cmp"
	"slices"
	"strings"

	"github.com/opencontainers/go-digest"
	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/affix-oci/affix/internal/oci"
)

// hauler gives an attachment the same name as its image, and tells them apart by
// their kind. The kind ends in a digest if the subject is a platform of that image.
var _ = register(Convention{Name: "hauler store", Retag: retagHauled})

const haulerKinds = "dev.hauler/"

// hauledKind splits a kind such as dev.hauler/sigs/<hex>. Before version 2, hauler used cosign's kinds.
func hauledKind(entry oci.Descriptor) (name, hex string) {
	kind, ok := strings.CutPrefix(entry.Annotations[AnnotationKind], haulerKinds)
	if !ok && !IsSavedEntry(entry) {
		kind, ok = strings.CutPrefix(entry.Annotations[AnnotationKind], cosignKinds)
	}
	if !ok {
		return "", ""
	}
	name, hex, _ = strings.Cut(kind, "/")
	return name, hex
}

func retagHauled(entries []oci.Descriptor) []oci.Descriptor {
	images := map[string]digest.Digest{}
	for _, entry := range entries {
		if kind, _ := hauledKind(entry); kind == "image" || kind == "imageIndex" {
			images[entry.Annotations[ocispec.AnnotationRefName]] = entry.Digest
		}
	}
	if len(images) == 0 {
		return nil
	}
	entries = slices.Clone(entries)
	for i, entry := range entries {
		kind, hex := hauledKind(entry)
		name := entry.Annotations[ocispec.AnnotationRefName]
		subject := cmp.Or(digestIn("sha256-"+hex), NamedFor(name), images[name])
		switch {
		case kind == "referrers":
			entries[i] = withOnlyTag(entry, "") // its manifest names the subject
		case savedSuffixes[kind] != "" && subject != "":
			entries[i] = withOnlyTag(entry, suffixTag(subject, savedSuffixes[kind]))
		}
	}
	return entries
}
