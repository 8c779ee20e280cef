package option

import (
	"strings"

	"github.com/affix-oci/affix/internal/bundle"
	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/reference"
)

// ParseDestinations reads where the repositories of a bundle go. Each text is a
// repository with any number of tags, a prefix that ends in /*, or a registry alone.
func (t *Target) ParseDestinations(texts []string) (destinations []bundle.Destination, err error) {
	for _, text := range texts {
		var d bundle.Destination
		switch end := t.end(text); {
		case strings.Contains(end.text, "*"):
			d.IsPrefix = true
			d.Reference, err = end.parse()
		case !end.isLayout && isRegistryAlone(text):
			d.IsPrefix = true
			d.Reference, err = reference.ParsePrefix(text)
		default:
			d.Reference, err = t.Parse(text)
		}
		if err == nil && d.Digest != "" {
			err = fault.Usage.Errorf("%q has a digest, and a restore takes tags; use affix copy", text)
		}
		if err != nil {
			return nil, err
		}
		destinations = append(destinations, d)
	}
	return destinations, nil
}

func isRegistryAlone(text string) bool {
	ref, err := reference.ParseHost(text)
	return err == nil && ref.Repository == "" && !reference.LooksLikePath(text) && reference.StartsWithRegistry(ref.Registry+"/")
}

// ParseWholeLayout reads the source of a sync if that is a layout, which may be a bundle and so may end in /*.
func (t *Target) ParseWholeLayout(text string) (_ reference.Reference, ok bool) {
	end := t.end(text)
	end.text = strings.TrimSuffix(end.text, "/*")
	ref, err := end.parse()
	return ref, end.isLayout && err == nil
}
