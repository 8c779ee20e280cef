package statement

import (
	"bytes"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"encoding/base64"
	"encoding/pem"
	"fmt"
	"net/url"
	"strings"
	"testing"

	"github.com/affix-oci/affix/internal/jsonstream"
)

const sample = `{"predicate":{"a": "???>>>"},"subject":[{"name":"x","digest":{"sha256":"AB"}}],"predicateType":"p","_type":"https://in-toto.io/Statement/v1"}`

func open(text string) (s Statement, predicate string, err error) {
	var copied bytes.Buffer
	s, err = Open(jsonstream.NewReader(strings.NewReader(text)), Visitor{Predicate: func(r *jsonstream.Reader) error { return r.Copy(&copied, r.Skip) }})
	return s, copied.String(), err
}

func envelope(encoding *base64.Encoding, payload string) string {
	return fmt.Sprintf(`{"payload":%q,"payloadType":"t"}`, encoding.EncodeToString([]byte(payload)))
}

func TestOpen(t *testing.T) {
	for _, text := range []string{
		sample, envelope(base64.StdEncoding, sample), envelope(base64.RawURLEncoding, sample),
		strings.ReplaceAll(envelope(base64.StdEncoding, sample), "/", `\/`), `{"dsseEnvelope":` + envelope(base64.StdEncoding, sample) + `}`,
	} {
		s, predicate, err := open(text)
		if err != nil || !s.IsStatement || s.PredicateType != "p" || !s.Names("sha256:ab") || s.Names("sha256:cd") || predicate != `{"a": "???>>>"}` {
			t.Errorf("%s: %+v, %s, %v", text, s, predicate, err)
		}
	}
	for _, payload := range []string{sample[:40], sample + sample} {
		if _, _, err := open(envelope(base64.StdEncoding, payload)); err == nil {
			t.Errorf("the payload %s passes", payload)
		}
	}
	if s, _, err := open(envelope(base64.StdEncoding, "hello")); err != nil || s.IsStatement || !s.IsEnvelope {
		t.Errorf("an envelope of text: %+v, %v", s, err)
	}
}

func FuzzOpen(f *testing.F) {
	f.Add(sample)
	f.Add(`{"verificationMaterial":{"certificate":{"rawBytes":"AAAA"}},"dsseEnvelope":` + envelope(base64.StdEncoding, sample) + `}`)
	f.Fuzz(func(t *testing.T, text string) {
		bare, want, err := open(text)
		if err != nil || !bare.IsStatement || bare.IsEnvelope || strings.Contains(text, "payload") || !strings.HasSuffix(text, "}") {
			return
		}
		if _, got, err := open(envelope(base64.StdEncoding, text)); err == nil && got != want {
			t.Errorf("in an envelope, the predicate is %q and not %q", got, want)
		}
	})
}

func TestSigner(t *testing.T) {
	issuer, _ := asn1.MarshalWithParams("https://new.example", "utf8")
	older := pkix.Extension{Id: asn1.ObjectIdentifier{1, 3, 6, 1, 4, 1, 57264, 1, 1}, Value: []byte("https://old.example")}
	newer := pkix.Extension{Id: asn1.ObjectIdentifier{1, 3, 6, 1, 4, 1, 57264, 1, 8}, Value: issuer}
	user, _ := asn1.MarshalWithParams(struct {
		Type  asn1.ObjectIdentifier
		Value string `asn1:"utf8,explicit,tag:0"`
	}{asn1.ObjectIdentifier{1, 3, 6, 1, 4, 1, 57264, 1, 7}, "ci!example.com"}, "tag:0")
	altNames, _ := asn1.Marshal([]asn1.RawValue{{FullBytes: user}})
	for want, template := range map[Signer]*x509.Certificate{
		{"ci@example.com", "https://old.example"}:         {EmailAddresses: []string{"ci@example.com"}, ExtraExtensions: []pkix.Extension{older}},
		{"https://example.com/ci", "https://new.example"}: {URIs: []*url.URL{{Scheme: "https", Host: "example.com", Path: "/ci"}}, ExtraExtensions: []pkix.Extension{newer, older}},
		{"ci!example.com", "https://new.example"}:         {ExtraExtensions: []pkix.Extension{newer, {Id: asn1.ObjectIdentifier{2, 5, 29, 17}, Critical: true, Value: altNames}}},
		{"CN=release", "CN=release"}:                      {Subject: pkix.Name{CommonName: "release"}},
	} {
		public, private, _ := ed25519.GenerateKey(nil)
		der, err := x509.CreateCertificate(rand.Reader, template, template, public, private)
		if err != nil {
			t.Fatal(err)
		}
		raw := fmt.Sprintf(`{"rawBytes":%q}`, base64.StdEncoding.EncodeToString(der))
		for _, material := range []string{`"certificate":` + raw, `"x509CertificateChain":{"certificates":[` + raw + `,{"rawBytes":"AAAA"}]}`} {
			if s, _, err := open(`{"verificationMaterial":{` + material + `}}`); err != nil || s.Signer != want {
				t.Errorf("got %v, want %v: %v", s.Signer, want, err)
			}
		}
		if got := SignerOfLayer(map[string]string{"dev.sigstore.cosign/certificate": string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der}))}); got != want {
			t.Errorf("under a tag: got %v, want %v", got, want)
		}
	}
}

func TestBuildIn(t *testing.T) {
	for _, predicate := range []string{
		`{"builder":{"id":"b"},"invocation":{"configSource":{"digest":{"sha1":"c"}}}}`,
		`{"builder":{"id":"b"},"materials":[{"uri":"https://example.com/file","digest":{"sha1":"x"}},{"uri":"git+https://example.com/r","digest":{"sha1":"c"}}]}`,
		`{"builder":{"id":"b"},"materials":7,"metadata":{"https://mobyproject.org/buildkit@v1#metadata":{"vcs":{"revision":"c"}}}}`,
		`{"runDetails":{"builder":{"id":"b"}},"buildDefinition":{"resolvedDependencies":[{"digest":{"sha256":"x"}},{"digest":{"gitCommit":"c"}}]}}`,
		`{"runDetails":{"builder":{"id":"b"},"metadata":{"buildkit_metadata":{"vcs":{"revision":"c"}}}}}`,
	} {
		if got := BuildIn([]byte(predicate)); got != (Build{"b", "c"}) {
			t.Errorf("%s: %v", predicate, got)
		}
	}
}

func TestTheCommitIsNotGuessed(t *testing.T) {
	const tool, app = `{"uri":"git+https://example.com/tool@v1","digest":{"gitCommit":"d"}}`, `{"uri":"git+https://example.com/app@refs/heads/main","digest":{"sha1":"c"}}`
	built := func(parameters string, dependencies ...string) string {
		return `{"buildDefinition":{"externalParameters":{` + parameters + `},"resolvedDependencies":[` + strings.Join(dependencies, ",") + `]}}`
	}
	for _, c := range [][2]string{
		{built("", tool, app), ""}, {built("", app, app), "c"}, {`{"materials":[` + tool + "," + app + `]}`, ""},
		{built(`"workflow":{"repository":"https://example.com/app"}`, tool, app), "c"},
		{built(`"source":"git@example.com:app.git"`, tool, app), "c"},
		{built(`"source":{"uri":"https://example.com/app.git#main"}`, tool, app), "c"},
		{built(`"source":{"digest":{"gitCommit":"e"}}`, tool, app), "e"},
		{built(`"repository":"https://example.com/app"`, tool), ""}, {built(`"source":"."`, app), "c"},
		{`{"invocation":{"configSource":{"uri":"https://example.com/app"}},"materials":[` + tool + "," + app + `]}`, "c"},
		{`{"recipe":{"definedInMaterial":1},"materials":[` + tool + "," + app + `]}`, "c"},
		{`{"recipe":{"definedInMaterial":2},"materials":[` + tool + "," + app + `]}`, ""},
	} {
		if got := BuildIn([]byte(c[0])).Commit; got != c[1] {
			t.Errorf("%s: %q, want %q", c[0], got, c[1])
		}
	}
}
