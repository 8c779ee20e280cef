package layout

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"path"
	"strings"

	"github.com/opencontainers/go-digest"
	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/affix-oci/affix/internal/compression"
	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/reference"
	"github.com/affix-oci/affix/internal/store"
)

// dockerListFile lists the images in an archive of crane pull, jib, skopeo, or Docker before 25.
const dockerListFile = "manifest.json"

// maxDockerConfigSize is far above that of an image with a long history.
const maxDockerConfigSize = 32 << 20

// dockerImage is an item of that list. Config and Layers are the names of files.
type dockerImage struct {
	Config   string
	Layers   []string
	RepoTags []string
	// LayerSources describes, by their diff ID, the layers that may live elsewhere.
	LayerSources map[digest.Digest]oci.Descriptor
}

func (a *archive) isDockers() bool {
	_, has := a.members[dockerListFile]
	return has
}

// addLayout adds to a Docker archive the files that it would have as an image layout.
func (a *archive) addLayout(ctx context.Context) error {
	images, _, err := decodeMember[[]dockerImage](a, dockerListFile)
	if err != nil {
		return err
	}
	index := newIndexFile()
	for _, image := range images {
		m, err := a.addManifest(ctx, image)
		if err != nil {
			return err
		}
		if len(image.RepoTags) == 0 {
			index.entries = append(index.entries, entry{Descriptor: entryFor(m, "")})
		}
		for _, name := range image.RepoTags {
			name = reference.Qualify(name, reference.DockerHub)
			_, tag := reference.SplitEntryName(name)
			desc := entryFor(m, tag)
			desc.Annotations[annotationImageName] = name
			index.entries = append(index.entries, entry{Descriptor: desc})
		}
	}
	data, err := index.encode()
	a.members[ocispec.ImageIndexFile] = member{data: data}
	return err
}

// dockerConfig is the part of a config that names the layers.
type dockerConfig struct{ RootFS ocispec.RootFS }

func decodeMember[T []dockerImage | dockerConfig](a *archive, name string) (value T, raw []byte, err error) {
	if raw, err = readFile(a, path.Clean(name), maxDockerConfigSize); err != nil {
		return value, nil, lacking(name, err)
	}
	if err := json.Unmarshal(raw, &value); err != nil {
		return value, nil, fault.Check.Errorf("%s is not that of a Docker archive: %w", name, err)
	}
	return value, raw, nil
}

func lacking(name string, err error) error {
	if errors.Is(err, fs.ErrNotExist) {
		return notAnArchive(fmt.Errorf("its %s names %q, which it does not have", dockerListFile, name))
	}
	return err
}

func (a *archive) addManifest(ctx context.Context, image dockerImage) (*oci.Manifest, error) {
	config, raw, err := decodeMember[dockerConfig](a, image.Config)
	if err != nil {
		return nil, err
	}
	doc := ocispec.Manifest{MediaType: ocispec.MediaTypeImageManifest, Config: oci.Describe(ocispec.MediaTypeImageConfig, raw), Layers: []oci.Descriptor{}}
	doc.SchemaVersion = 2
	// Nothing else could show damage to the config.
	if named := digestInName(image.Config); named != "" && named != doc.Config.Digest {
		return nil, oci.Verify(named, doc.Config.Digest)
	}
	diffIDs := config.RootFS.DiffIDs
	if len(diffIDs) != len(image.Layers) {
		return nil, fault.Check.Errorf("%s is no config of a container image with %d layers", image.Config, len(image.Layers))
	}
	for i, name := range image.Layers {
		layer, err := a.addLayer(ctx, path.Clean(name), diffIDs[i])
		if source := image.LayerSources[diffIDs[i]]; errors.Is(err, fs.ErrNotExist) && len(source.URLs) > 0 {
			layer, err = source, nil
		}
		if err != nil {
			return nil, lacking(name, err)
		}
		doc.Layers = append(doc.Layers, layer)
	}
	m, err := oci.Encode(doc)
	if err != nil {
		return nil, err
	}
	a.members[blobName(doc.Config.Digest)], a.members[blobName(m.Digest)] = member{data: raw}, member{data: m.Raw}
	return m, nil
}

var layerTypes = map[compression.Format]string{
	compression.None: ocispec.MediaTypeImageLayer, compression.Gzip: ocispec.MediaTypeImageLayerGzip, compression.Zstd: ocispec.MediaTypeImageLayerZstd,
}

// addLayer takes the digest from the config or the file's name where it can. A copy then checks the content against that.
func (a *archive) addLayer(ctx context.Context, name string, diffID digest.Digest) (oci.Descriptor, error) {
	f, err := a.open(name)
	if err != nil {
		return oci.Descriptor{}, err
	}
	start := make([]byte, 4)
	if _, err := f.ReadAt(start, 0); failure(err) != nil {
		return oci.Descriptor{}, err
	}
	format := compression.FormatOf(start)
	layer := oci.Descriptor{MediaType: layerTypes[format], Digest: diffID, Size: f.Size()}
	if format != compression.None {
		layer.Digest = digestInName(name)
	}
	if format != compression.None && (layer.Digest == "" || layer.Digest == diffID) {
		blob := store.Blob{Open: func(context.Context, int64, int64) (io.ReadCloser, error) { return f, nil }}
		blob.Size = layer.Size
		if layer.Digest, err = blob.Stream(ctx, io.Discard); err != nil {
			return layer, err
		}
	}
	if err := oci.Verifiable(layer.Digest); err != nil {
		return layer, err
	}
	if name != blobName(layer.Digest) {
		a.members[blobName(layer.Digest)] = member{link: name}
	}
	return layer, nil
}

// digestInName reads the name of a file such as <hex>.tar.gz, <hex>.json or sha256:<hex>. It returns "" for any other.
func digestInName(name string) digest.Digest {
	hex, _, _ := strings.Cut(strings.TrimPrefix(path.Base(name), "sha256:"), ".")
	d, _ := oci.AsDigest("sha256:" + hex)
	return d
}
