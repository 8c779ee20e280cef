package statement

import (
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/jsonstream"
)

const (
	maxSubjects    = 100_000
	maxCertificate = 64 << 10
)

// Statement is what a document says around its predicate.
type Statement struct {
	// IsStatement is false for a document that holds no in-toto statement, bare or wrapped.
	IsStatement bool
	// IsEnvelope says that the document is a DSSE envelope, or a bundle with one.
	IsEnvelope    bool
	PredicateType string
	Subjects      []digest.Digest
	// Signer is what the certificate of a Sigstore bundle says, if there is one.
	Signer Signer
}

// Names reports whether one of the digests is a subject of the statement.
func (s Statement) Names(digests ...digest.Digest) bool {
	return slices.ContainsFunc(s.Subjects, func(d digest.Digest) bool { return slices.Contains(digests, d) })
}

// Visitor reads the parts of a document that are not about wrapping. Each function has to read one value, and may be nil.
type Visitor struct {
	// Predicate may be called before it is known whether the document is a statement.
	Predicate func(*jsonstream.Reader) error
	// Field gets any other field of the document, or of the payload of an envelope.
	Field func(r *jsonstream.Reader, name string) error
}

// Open reads the next document, through a Sigstore bundle and a DSSE envelope if it is one.
func Open(r *jsonstream.Reader, v Visitor) (Statement, error) {
	o := &opener{Visitor: v}
	err := o.document(r)
	return o.Statement, err
}

type opener struct {
	Visitor
	Statement
	inPayload bool
}

func (o *opener) document(r *jsonstream.Reader) error {
	return r.Object(func(name string) (err error) {
		switch {
		case name == "_type":
			text, _, err := r.String(MaxValue)
			o.IsStatement = strings.HasPrefix(text, statementTypes)
			return err
		case name == "predicateType", name == "predicate_type":
			o.PredicateType, _, err = r.String(MaxValue)
			return err
		case name == "subject":
			return r.Array(func() error { return field(r, "digest", func() error { return o.digests(r) }) })
		case name == "predicate" && o.Predicate != nil:
			return o.Predicate(r)
		case name == "payload" && !o.inPayload:
			return r.Text(o.payload)
		case name == "payloadType":
			o.IsEnvelope = true
		case name == "dsseEnvelope" && !o.inPayload:
			o.IsEnvelope = true
			return field(r, "payload", func() error { return r.Text(o.payload) })
		case name == "verificationMaterial":
			return o.certificates(r)
		case o.Field != nil:
			return o.Field(r, name)
		}
		return r.Skip()
	})
}

// field reads one field of an object, and skips the others.
func field(r *jsonstream.Reader, wanted string, read func() error) error {
	return r.Object(func(name string) error {
		if name == wanted {
			return read()
		}
		return r.Skip()
	})
}

func (o *opener) digests(r *jsonstream.Reader) error {
	return r.Object(func(algorithm string) error {
		if len(o.Subjects) == maxSubjects {
			return fmt.Errorf("the statement has more than the limit of %d subjects", maxSubjects)
		}
		hex, _, err := r.String(MaxValue)
		// Some tools repeat the algorithm in the value.
		o.Subjects = append(o.Subjects, digest.Digest(algorithm+":"+strings.TrimPrefix(strings.ToLower(hex), algorithm+":")))
		return err
	})
}

// payload passes over one that is no JSON object, since an envelope may sign anything.
func (o *opener) payload(encoded io.Reader) error {
	inner := jsonstream.NewReader(decodeBase64(encoded))
	if !inner.Starts('{') {
		return nil
	}
	o.inPayload = true
	defer func() { o.inPayload = false }()
	if err := o.document(inner); err != nil {
		return fmt.Errorf("the payload of the envelope: %w", err)
	}
	if !inner.AtEnd() {
		return errors.New("the payload of the envelope goes on after its statement")
	}
	return nil
}

// certificates finds the first one in the material of a bundle, which is the signer's.
func (o *opener) certificates(r *jsonstream.Reader) error {
	return r.Object(func(name string) error {
		switch {
		case name == "certificate", name == "x509CertificateChain":
			return o.certificates(r)
		case name == "certificates":
			return r.Array(func() error { return o.certificates(r) })
		case name == "rawBytes" && o.Signer == Signer{}:
			return r.Text(func(encoded io.Reader) error {
				der, _ := io.ReadAll(io.LimitReader(decodeBase64(encoded), maxCertificate)) // what is cut short does not parse
				o.Signer = signerOf(der)
				return nil
			})
		}
		return r.Skip()
	})
}
