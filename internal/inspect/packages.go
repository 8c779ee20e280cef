package inspect

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"path"
	"slices"
	"strings"
	"time"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/attachment"
	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/files"
	"github.com/affix-oci/affix/internal/graph"
	"github.com/affix-oci/affix/internal/kind"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/parallel"
	"github.com/affix-oci/affix/internal/sbom"
	"github.com/affix-oci/affix/internal/store"
)

// sbomReader reads each SBOM once, however many images and repositories have it.
type sbomReader struct {
	// keep may be nil, for all packages.
	keep   func(sbom.Package) bool
	layers parallel.Once[digest.Digest, []sbom.Document]
}

// packageList is what the SBOM of one manifest lists.
type packageList struct {
	// parts come newest first.
	parts []listed
	// lack says why no SBOM tells what is inside, and is else empty. Parts may still list the image itself.
	lack string
	// hasOlder says that an older SBOM has not been read.
	hasOlder bool
}

// listed is what one attachment lists.
type listed struct {
	sbom     digest.Digest
	packages []sbom.Package
	// ancestors are searched, and not compared.
	ancestors []sbom.Package
	isEmpty   bool
}

// packages leaves out the SBOMs that list nothing inside, if there are others.
func (l packageList) packages() (all []sbom.Package) {
	parts := slices.DeleteFunc(slices.Clone(l.parts), func(part listed) bool { return part.isEmpty && l.lack == "" })
	if len(parts) == 1 { // spares the copy of a large list
		return parts[0].packages
	}
	for _, part := range parts {
		all = append(all, part.packages...)
	}
	return sbom.Tidy(all)
}

// newest reads the newest SBOM of a manifest, and each that no date shows to be older.
func (r *sbomReader) newest(ctx context.Context, img *image, subject *graph.Node) (list packageList, _ error) {
	lack := "no SBOM is attached"
	// whole is the newest that surely lists every package.
	var whole *graph.Attachment
	isOutdated := func(a graph.Attachment) bool { return whole != nil && isOlder(a, *whole) }
	for _, a := range slices.Backward(subject.Attachments) {
		if isOutdated(a) {
			list.hasOlder = list.hasOlder || slices.Contains(a.Kinds(), kind.SBOM)
			continue
		}
		documents, hasOlder, err := r.documentsIn(ctx, img, a)
		list.hasOlder = list.hasOlder || hasOlder
		if err != nil {
			return list, fmt.Errorf("the SBOM %s cannot be read: %w", a.Digest, err)
		}
		for _, d := range documents {
			switch {
			case d.IsEmpty && d.HasVulnerabilities:
				continue
			case img.isAboutOther(d.Statement, subject.Digest):
				return list, fault.Check.Errorf("the SBOM %s is a statement about something other than %s", a.Digest, subject.Digest)
			case d.IsEmpty:
				lack = "its SBOM lists no package inside it"
			case isWhole(d) && !isFromTheFuture(a):
				whole = cmp.Or(whole, &a)
			}
			list.parts = append(list.parts, listed{a.Digest, d.Packages, d.Ancestors, d.IsEmpty})
		}
	}
	for _, a := range subject.Stale {
		entry := graph.Attachment{Node: &graph.Node{Descriptor: a.Link.Descriptor}, Link: a.Link}
		if a.Err != nil && slices.Contains(entry.Kinds(), kind.SBOM) && !isOutdated(entry) {
			return list, fault.Check.Errorf("the SBOM %s is listed and gone; if it was deleted, run affix repo check --fix", a.Digest)
		}
	}
	if !slices.ContainsFunc(list.parts, func(part listed) bool { return !part.isEmpty }) {
		list.lack = lack
	}
	return list, nil
}

// isWhole is true of an SBOM that surely lists every package.
func isWhole(d sbom.Document) bool { return !d.IsEmpty && !d.HasVulnerabilities }

// isFromTheFuture tells a date that would hide every SBOM until then. Local time that is given as UTC is less than a day off.
func isFromTheFuture(a graph.Attachment) bool {
	date, _ := a.Date()
	return time.Until(date.Time) > 24*time.Hour
}

// isOlder is true only if the dates show it.
func isOlder(a, b graph.Attachment) bool {
	first, _ := a.Date()
	second, _ := b.Date()
	return !graph.IsFixedDate(first.Time) && first.OlderThan(second)
}

// nearest lets the SBOM of an index stand in for a platform without one.
func (r *sbomReader) nearest(ctx context.Context, img *image, p *platform) (packageList, error) {
	own, err := r.newest(ctx, img, p.Node)
	if err != nil || own.lack == "" {
		return own, err
	}
	for _, index := range p.above {
		if list, err := r.newest(ctx, img, index); err != nil || list.lack == "" {
			return list, err
		}
	}
	return own, nil
}

// documentsIn returns the SBOMs in an attachment. It fails if the attachment claims to have one, and none can be read.
func (r *sbomReader) documentsIn(ctx context.Context, img *image, a graph.Attachment) (all []sbom.Document, hasOlder bool, _ error) {
	isSBOM := slices.Contains(a.Kinds(), kind.SBOM)
	// cosign adds each attestation as a further layer, so there the last is the newest.
	isHistory := a.Link.Tie() == attachment.ByTag && kind.IsWrapper(a.Type())
	for i, layer := range slices.Backward(a.Layers()) {
		own := kind.Of(layer.MediaType, layer.Annotations, nil)
		isClaimed := slices.Contains(own, kind.SBOM) || isSBOM && len(own) == 0 && !kind.IsWrapper(a.Type()) && !isSideFile(layer)
		if !isClaimed && !mayHoldSBOM(a, layer) {
			continue
		}
		documents, err := r.read(ctx, store.BlobIn(img.view.Store, layer))
		if err == nil && isClaimed && len(documents) == 0 {
			err = sbom.ErrUnknownFormat
		}
		if err != nil {
			return nil, false, err
		}
		if all = append(all, documents...); isHistory && slices.ContainsFunc(documents, isWhole) {
			return all, slices.Contains(kind.Of(a.Type(), nil, a.Layers()[:i]), kind.SBOM), nil
		}
	}
	if isSBOM && len(all) == 0 {
		return nil, false, sbom.ErrUnknownFormat
	}
	return all, false, nil
}

// isSideFile tells the files that people put beside an SBOM. Any other may be one in a format that is not read.
func isSideFile(layer oci.Descriptor) bool {
	name := strings.ToLower(files.Name(layer))
	return kind.IsWrapper(layer.MediaType) || slices.Contains([]string{".sig", ".asc", ".pem", ".crt", ".pub", ".sha256", ".md"}, path.Ext(name))
}

// mayHoldSBOM is for a layer whose own type and annotations do not say that it is one.
func mayHoldSBOM(a graph.Attachment, layer oci.Descriptor) bool {
	alone := []oci.Descriptor{layer}
	kinds := kind.Of(a.Type(), a.Annotations, alone)
	isWrapper := kind.IsWrapper(a.Type()) || kind.IsWrapper(layer.MediaType)
	return slices.Contains(kinds, kind.SBOM) || isWrapper && len(kinds) == 0 || kind.MayBeMislabelled(a.Type(), a.Annotations, alone)
}

// read returns nothing for a file that is no SBOM.
func (r *sbomReader) read(ctx context.Context, blob store.Blob) ([]sbom.Document, error) {
	return r.layers.Get(blob.Digest, func() (documents []sbom.Document, err error) {
		err = blob.Parse(ctx, func(content io.Reader) (err error) {
			documents, err = sbom.Read(content, r.keep)
			return err
		})
		if errors.Is(err, sbom.ErrUnknownFormat) {
			return nil, nil
		}
		return documents, err
	})
}
