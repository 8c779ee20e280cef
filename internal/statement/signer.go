package statement

import (
	"cmp"
	"crypto/x509"
	"encoding/asn1"
	"encoding/pem"
)

// Signer is who a certificate claims to be. Nothing has verified that.
type Signer struct {
	Identity string `json:"identity,omitempty"`
	// Issuer is the OIDC provider that has vouched for the identity, or else the authority that has signed the certificate.
	Issuer string `json:"issuer,omitempty"`
}

// The extensions of a Sigstore certificate that name the OIDC provider, and the one for other names of any certificate.
const (
	oidIssuerAsBytes = "1.3.6.1.4.1.57264.1.1"
	oidIssuer        = "1.3.6.1.4.1.57264.1.8"
	oidAltNames      = "2.5.29.17"
)

// SignerOfLayer reads the certificate that cosign keeps in the annotations of a layer under its tags.
func SignerOfLayer(annotations map[string]string) Signer {
	block, _ := pem.Decode([]byte(annotations["dev.sigstore.cosign/certificate"]))
	if block == nil {
		return Signer{}
	}
	return signerOf(block.Bytes)
}

func signerOf(der []byte) (s Signer) {
	certificate, err := x509.ParseCertificate(der)
	if err != nil {
		return Signer{Identity: "(the certificate cannot be read)"}
	}
	names := certificate.EmailAddresses
	for _, uri := range certificate.URIs {
		names = append(names, uri.String())
	}
	for _, extension := range certificate.Extensions {
		switch extension.Id.String() {
		case oidIssuerAsBytes:
			s.Issuer = cmp.Or(s.Issuer, string(extension.Value))
		case oidIssuer:
			_, _ = asn1.Unmarshal(extension.Value, &s.Issuer) // the older extension may stand in
		case oidAltNames:
			names = append(names, otherName(extension.Value))
		}
	}
	s.Identity = cmp.Or(cmp.Or(names...), cmp.Or(certificate.DNSNames...), certificate.Subject.String())
	s.Issuer = cmp.Or(s.Issuer, certificate.Issuer.String())
	return s
}

// otherName returns the user name that Sigstore writes as an alternative name of its own type, or "".
func otherName(altNames []byte) string {
	var names []asn1.RawValue
	_, _ = asn1.Unmarshal(altNames, &names) // the certificate has been parsed, with this extension
	for _, name := range names {
		var other struct {
			Type  asn1.ObjectIdentifier
			Value string `asn1:"utf8,explicit,tag:0"`
		}
		if _, err := asn1.UnmarshalWithParams(name.FullBytes, &other, "tag:0"); err == nil {
			return other.Value
		}
	}
	return ""
}
