package artifact

import (
	"cmp"
	"fmt"

	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/textfile"
)

// statedDescriptor distinguishes a field that is null or missing from one that is zero.
type statedDescriptor struct {
	Digest string
	Size   *int64
	URLs   []string
}

// checkDescriptors reports descriptors with missing fields, as a template with an unset variable
// leaves them. A registry may answer those with a 500, and a layout would store what cannot be pulled.
func checkDescriptors(data []byte, mediaType string) error {
	var doc struct {
		Config, Subject          *statedDescriptor
		Layers, Blobs, Manifests []statedDescriptor
	}
	if err := textfile.Unmarshal(data, &doc); err != nil {
		return err
	}
	if doc.Config == nil && (mediaType == ocispec.MediaTypeImageManifest || mediaType == oci.MediaTypeDockerManifest) {
		return fault.Usage.Errorf("an image manifest needs a config")
	}
	errs := []error{doc.Config.check("config"), doc.Subject.check("subject")}
	for i, list := range [][]statedDescriptor{doc.Layers, doc.Blobs, doc.Manifests} {
		for j, desc := range list {
			errs = append(errs, desc.check(fmt.Sprintf("%s[%d]", []string{"layers", "blobs", "manifests"}[i], j)))
		}
	}
	return cmp.Or(errs...)
}

func (d *statedDescriptor) check(place string) error {
	switch {
	case d == nil:
		return nil
	case d.Digest == "":
		return fault.Usage.Errorf("%s: the digest is null, empty or missing", place)
	case d.Size == nil:
		return fault.Usage.Errorf("%s: the size is null or missing; it must be the number of bytes of %s", place, d.Digest)
	}
	// The size does not matter for content that is never fetched from this store.
	known, isKnown := oci.AsDigest(d.Digest)
	if *d.Size == 0 && isKnown && known != known.Algorithm().FromBytes(nil) && place != "subject" && len(d.URLs) == 0 {
		return fault.Usage.Errorf("%s: the size is 0, but %s is not the digest of empty content", place, d.Digest)
	}
	return nil
}
