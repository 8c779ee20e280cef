package option

import (
	"strings"

	"github.com/affix-oci/affix/internal/bundle"
	"github.com/affix-oci/affix/internal/connect"
	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/reference"
)

// ParseDestinations reads where the repositories of a bundle go. Each text is a
// repository with any number of tags, a prefix that ends in /*, or a registry alone.
func (t *Target) ParseDestinations(texts []string) (destinations []bundle.Destination, err error) {
	for _, text := range texts {
		d, err := t.end(text).destination()
		if err != nil {
			return nil, err
		}
		destinations = append(destinations, d)
	}
	return destinations, nil
}

func (e end) destination() (d bundle.Destination, err error) {
	switch {
	case strings.Contains(e.path(), "*"):
		d.IsPrefix = true
		d.Reference, err = e.parse()
	case !e.isLayout() && isRegistryAlone(e.text):
		d.IsPrefix = true
		d.Reference, err = reference.ParsePrefix(e.text)
	default:
		d.Reference, err = e.ParseImages(e.text)
	}
	if err == nil && d.Digest != "" {
		err = fault.Usage.Errorf("%q has a digest, and a restore takes tags; use affix copy", e.text)
	}
	return d, err
}

func isRegistryAlone(text string) bool {
	ref, err := reference.ParseHost(text)
	return err == nil && ref.Repository == "" && !reference.LooksLikePath(text) && reference.StartsWithRegistry(ref.Registry+"/")
}

// AsBundle reads the pair for a source that may be a bundle, and returns the path of that layout.
// If it cannot be read so, Plain says what is wrong.
func (p Pair) AsBundle() (path string, routing bundle.Routing, ok bool) {
	path = strings.TrimSuffix(p.source.path(), "/*")
	ref, sourceErr := end{path, connect.Syntax{IsLayout: true}}.parse()
	d, targetErr := p.target.destination()
	routing = bundle.Routing{Destinations: []bundle.Destination{d}, Rules: p.Rules}
	if p.source.LayoutPath != "" {
		routing.Only, _, _ = reference.SplitFullName(p.source.text)
	}
	return ref.Layout, routing, p.source.isLayout() && sourceErr == nil && targetErr == nil && len(d.Tags) == 0
}

// TargetRepository returns the repository that was named beside --to-oci-layout-path, or "".
func (p Pair) TargetRepository() string {
	ref, _ := p.target.Parse(p.target.text) // Plain says what is wrong with it
	return ref.Within
}
