package connect

import (
	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/notice"
	"github.com/affix-oci/affix/internal/reference"
)

// Syntax says how references are read: as names in a registry, unless it says otherwise.
type Syntax struct {
	// IsLayout reads a reference as path[:tag|@digest].
	IsLayout bool
	// LayoutPath, if set, is the layout in which the whole reference is a tag or digest.
	LayoutPath string
}

// Parse reads a reference that may have no name, or several tags.
func (s Syntax) Parse(text string) (reference.Reference, error) {
	switch {
	case s.LayoutPath != "":
		ref, err := reference.InLayout(s.LayoutPath, text)
		if reference.StartsWithRegistry(text) {
			ref.Within, _, _ = reference.SplitFullName(text)
		}
		return ref, err
	case s.IsLayout:
		return reference.ParseLayout(text)
	}
	return reference.ParseRegistry(text)
}

// ParseDestination is Parse for a reference that is written to.
func (s Syntax) ParseDestination(text string) (reference.Reference, error) {
	ref, err := s.Parse(text)
	if err == nil && ref.IgnoredTag != "" {
		ref.Remark(notice.Info, "a reference with a digest sets no tag; leave the digest out to set %s", ref.IgnoredTag)
	}
	return ref, err
}

// ParseOne reads a reference to exactly one manifest or blob.
func (s Syntax) ParseOne(text string) (reference.Reference, error) {
	ref, err := s.Parse(text)
	switch {
	case err != nil:
	case ref.Name() == "":
		err = fault.Usage.Errorf("%q has no tag or digest; write %s:TAG or %s@DIGEST", text, ref.Path(), ref.Path())
	case len(ref.Tags) > 1:
		err = fault.Usage.Errorf("%q has several tags, and one is needed", text)
	}
	return ref, err
}

// ParseImage is ParseOne, but also takes a layout alone, for its only image.
// A colon with nothing after it, as from an unset variable, does not ask for that.
func (s Syntax) ParseImage(text string) (reference.Reference, error) {
	if s.IsLayout {
		if ref, err := s.Parse(text); err == nil && ref.Layout == text {
			return ref, nil
		}
	}
	return s.ParseOne(text)
}

// ParseImages reads a reference to some images, or to a whole store or repository of a bundle.
func (s Syntax) ParseImages(text string) (reference.Reference, error) {
	ref, err := s.Parse(text)
	if ref.Within == reference.CanonicalName(text) {
		ref.Tags = nil
	}
	return ref, err
}

// ParseRepository reads a reference to a whole store.
func (s Syntax) ParseRepository(text string) (reference.Reference, error) {
	ref, err := s.ParseImages(text)
	if err == nil && ref.Name() != "" {
		err = fault.Usage.Errorf("this works on a whole repository or layout; write %s", ref.Path())
	}
	return ref, err
}
