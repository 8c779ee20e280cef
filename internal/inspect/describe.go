package inspect

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"time"

	"github.com/opencontainers/go-digest"
	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/affix-oci/affix/internal/files"
	"github.com/affix-oci/affix/internal/graph"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/parallel"
	"github.com/affix-oci/affix/internal/store"
)

// Description is what an image or an artifact is.
type Description struct {
	oci.Descriptor
	// TotalSize counts each manifest and blob once. Attachments are not part of it.
	TotalSize int64
	// Created is zero if nothing tells.
	Created          time.Time
	Source, Revision string
	// Platforms holds those of an index, or the one of an image.
	Platforms []Platform
	Files     []File
	// Settings is set for a single container image.
	Settings    *Settings
	Attachments []Attached
}

// Platform is one manifest of an image.
type Platform struct {
	oci.Descriptor
	Name      string
	TotalSize int64
	Absent    bool
}

// File is a layer of an artifact. Its name is empty if it has no title.
type File struct {
	oci.Descriptor
	Name, Platform string
}

// Settings say how a container of an image runs. No list is nil, so that scripts can loop over each.
type Settings struct {
	Entrypoint []string          `json:"entrypoint"`
	Cmd        []string          `json:"cmd"`
	User       string            `json:"user"`
	WorkingDir string            `json:"workingDir"`
	Ports      []string          `json:"ports"`
	Labels     map[string]string `json:"labels"`
}

// Describe reads what a reference names, or one platform of it.
func Describe(ctx context.Context, s store.Source, reference string, only *ocispec.Platform) (*Description, error) {
	pick := graph.OnePlatform(only)
	pick.Read = true
	root, err := graph.ResolveRoot(ctx, s, reference, pick)
	if err != nil {
		return nil, err
	}
	d, view := &Description{Descriptor: root.Manifest.Entry()}, &graph.View{Store: s, KeepsConfigs: true}
	var img *image
	// The date needs the configs, which so arrive while the attachments are read.
	err = parallel.All(ctx, func(ctx context.Context) (err error) {
		d.Created, err = view.Created(ctx, root.Manifest)
		return err
	}, func(ctx context.Context) (err error) {
		if img, err = loadImage(ctx, view, root, graph.Walk{}); err != nil {
			return err
		}
		if d.Attachments, err = img.attachments(ctx); err != nil {
			return err
		}
		return parallel.Each(ctx, img.platforms, img.readConfig)
	})
	if err != nil {
		return nil, err
	}
	return d, d.fillIn(ctx, img)
}

func (d *Description) fillIn(ctx context.Context, img *image) error {
	footprint, err := img.view.Footprint(ctx, img.root.Manifest)
	if err != nil {
		return err
	}
	d.TotalSize = footprint.Size()
	d.takeOrigin(img.root.Annotations)
	for _, p := range img.platforms {
		described := Platform{Descriptor: oci.Plain(p.Descriptor), Name: p.name(), Absent: p.Manifest == nil}
		if !described.Absent {
			if footprint, err = img.view.Footprint(ctx, p.Manifest); err != nil {
				return err
			}
			described.TotalSize, d.Files = footprint.Size(), append(d.Files, filesOf(p)...)
		}
		if img.isIndex() || described.Name != "" {
			d.Platforms = append(d.Platforms, described)
		}
		if d.takeOrigin(p.Annotations); p.config != nil {
			d.takeOrigin(p.config.Config.Labels)
		}
	}
	if first := img.subjects()[0]; first.config != nil && len(d.Files) == 0 {
		c := first.config.Config
		d.Settings = &Settings{
			Entrypoint: append([]string{}, c.Entrypoint...), Cmd: append([]string{}, c.Cmd...), User: c.User, WorkingDir: c.WorkingDir,
			Ports: append([]string{}, slices.Sorted(maps.Keys(c.ExposedPorts))...), Labels: map[string]string{},
		}
		maps.Copy(d.Settings.Labels, c.Labels)
	}
	names := map[digest.Digest]string{}
	for _, p := range slices.Backward(img.platforms) {
		names[p.Digest] = p.name()
	}
	for i, a := range d.Attachments {
		d.Attachments[i].Platform = names[a.Subject]
	}
	return nil
}

// takeOrigin takes the source and the revision from one place, since labels may be those of the base image.
func (d *Description) takeOrigin(values map[string]string) {
	source := cmp.Or(values[ocispec.AnnotationSource], values["org.label-schema.vcs-url"])
	if d.Source == "" || source == "" || source == d.Source {
		d.Source = cmp.Or(d.Source, source)
		d.Revision = cmp.Or(d.Revision, values[ocispec.AnnotationRevision], values["org.label-schema.vcs-ref"])
	}
}

// filesOf returns nothing for a container image.
func filesOf(p *platform) (found []File) {
	for _, layer := range p.Layers() {
		name := files.Name(layer)
		if name != "" || !hasImageConfig(p.Manifest) && layer.MediaType != ocispec.MediaTypeEmptyJSON {
			found = append(found, File{layer, name, p.name()})
		}
	}
	return found
}
