package inspect

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"slices"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/attachment"
	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/graph"
	"github.com/affix-oci/affix/internal/jsonstream"
	"github.com/affix-oci/affix/internal/kind"
	"github.com/affix-oci/affix/internal/notice"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/parallel"
	"github.com/affix-oci/affix/internal/statement"
	"github.com/affix-oci/affix/internal/store"
	"github.com/affix-oci/affix/internal/textfile"
)

// OtherKind is the kind of an attachment that has none of kind.Names.
const OtherKind = "other"

// Attached is one thing that is attached. A manifest that holds several kinds, or several signatures, gives one for each.
type Attached struct {
	oci.Descriptor
	Link     attachment.Link
	Subject  digest.Digest
	Platform string
	Claim

	// further is what is attached to it in turn, if the walk has gone that deep.
	further []graph.Attachment
}

// Claim is what an attachment says of itself. Nothing has verified it.
type Claim struct {
	Kind string
	statement.Signer
	statement.Build
	// OtherSubject says that it is a statement about another image.
	OtherSubject bool
}

// opened is a claim with the statement that it is from, if any.
type opened struct {
	Claim
	statement statement.Statement
}

// attachments reads the signatures and the provenance, and what does not show its kind.
func (img *image) attachments(ctx context.Context) ([]Attached, error) {
	var links []graph.Attachment
	var subjects []digest.Digest
	for _, p := range img.subjects() {
		if slices.Contains(subjects, p.Digest) {
			continue
		}
		for _, a := range p.Attachments {
			links, subjects = append(links, a), append(subjects, p.Digest)
		}
	}
	var layers parallel.Once[digest.Digest, []opened]
	found, err := parallel.Map(ctx, parallel.Indexes(len(links)), func(ctx context.Context, i int) (attached []Attached, _ error) {
		claims, err := img.claimsOf(ctx, links[i], &layers)
		for _, claim := range claims {
			attached = append(attached, Attached{Descriptor: links[i].Listed(), Link: links[i].Link, Subject: subjects[i], Claim: claim, further: links[i].Attachments})
		}
		return attached, err
	})
	return slices.Concat(found...), err
}

func (img *image) claimsOf(ctx context.Context, a graph.Attachment, read *parallel.Once[digest.Digest, []opened]) (claims []Claim, _ error) {
	ofLayers, err := parallel.Map(ctx, a.Layers(), func(ctx context.Context, layer oci.Descriptor) ([]Claim, error) {
		kinds := kind.Of(a.Type(), a.Annotations, []oci.Descriptor{layer})
		told := []Claim{{Kind: cmp.Or(kinds...), Signer: statement.SignerOfLayer(layer.Annotations)}}
		isWrapper := kind.IsWrapper(a.Type()) || kind.IsWrapper(layer.MediaType)
		hasMore := kind.IsBundle(a.Type()) && told[0].Kind == kind.Signature || told[0].Kind == kind.Provenance
		if !isWrapper || !hasMore && len(kind.Predicates(a.Annotations, []oci.Descriptor{layer}))+len(kinds) > 0 {
			return told, nil
		}
		found, err := read.Settle(ctx, layer.Digest, func() ([]opened, error) { return readClaims(ctx, store.BlobIn(img.view.Store, layer), a.Type()) })
		if store.IsBroken(err) {
			notice.Warnf(ctx, "%s is shown by its annotations, since its content is missing or damaged: %v", a.Digest, err)
			return told, nil
		}
		var claims []Claim
		for _, o := range found {
			o.Signer, o.OtherSubject = cmp.Or(o.Signer, told[0].Signer), img.isAboutOther(o.statement, a.Link.Subject)
			claims = append(claims, o.Claim)
		}
		return claims, err
	})
	if err != nil {
		return nil, fmt.Errorf("read the attachment %s: %w", a.Digest, err)
	}
	all := slices.Concat(ofLayers...)
	if len(all) == 0 {
		all = []Claim{{Kind: cmp.Or(a.Kinds()...)}}
	}
	for _, claim := range all {
		if claim.Kind = cmp.Or(claim.Kind, OtherKind); !slices.Contains(claims, claim) {
			claims = append(claims, claim)
		}
	}
	return claims, nil
}

// maxProvenance is the largest predicate that is looked into.
const maxProvenance = 16 << 20

// maxClaims bounds the lines of one file that are read.
const maxClaims = 10_000

func readClaims(ctx context.Context, blob store.Blob, artifactType string) (claims []opened, err error) {
	err = blob.Parse(ctx, func(content io.Reader) error {
		text, err := textfile.NewReader(content)
		if err != nil {
			return fault.Check.Wrap(err)
		}
		for r := jsonstream.NewReader(text); !r.AtEnd() && len(claims) < maxClaims; {
			claim, err := readClaim(r, artifactType)
			if err != nil {
				return fault.Check.Wrap(err)
			}
			claims = append(claims, claim)
		}
		return nil
	})
	return claims, err
}

func readClaim(r *jsonstream.Reader, artifactType string) (opened, error) {
	var predicate []byte
	keepStart := store.WriterFunc(func(p []byte) (int, error) {
		predicate = append(predicate, p[:min(len(p), maxProvenance-len(predicate))]...)
		return len(p), nil
	})
	s, err := statement.Open(r, statement.Visitor{Predicate: func(r *jsonstream.Reader) error { return r.Copy(keepStart, r.Skip) }})
	claim := Claim{Kind: cmp.Or(kind.OfPredicates(artifactType, []string{s.PredicateType})...), Signer: s.Signer}
	switch {
	case claim.Kind == kind.Provenance:
		claim.Build = statement.BuildIn(predicate)
	case kind.IsBundle(artifactType) && !s.IsEnvelope:
		claim.Kind = kind.Signature
	}
	return opened{claim, s}, err
}
