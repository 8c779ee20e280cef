package artifact

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/opencontainers/go-digest"
	"github.com/sirupsen/logrus"

	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/notice"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/store"
)

// Compatibility says which forms a push may try.
type Compatibility string

// The levels of compatibility.
const (
	None Compatibility = "none"
	Min  Compatibility = "min"
	Max  Compatibility = "max"
)

// ErrOnlyFormRefused reports a refusal where the user allowed no other form.
var ErrOnlyFormRefused = fault.Unsupported.Errorf("no other form is allowed")

// forms returns the forms to try for r, in order.
func (r Request) forms(storeRefusesForms bool) ([]Form, error) {
	hasConfig := r.Config != nil || len(r.ConfigAnnotations) > 0
	switch {
	case r.Compatibility == None && (hasConfig || r.Form != ""):
		return nil, fault.Usage.Errorf("--compatibility none cannot be used with a config, a platform or --image-spec, since an artifact manifest has none of them")
	case r.Compatibility == None:
		return []Form{ArtifactForm}, nil
	case r.Form == Image10 && r.Config != nil && r.Type != "":
		return nil, fault.Usage.Errorf("a 1.0 image manifest takes its type from its config, so it cannot have both an artifact type and a config or platform")
	case r.Form == Image11 && r.Config != nil && !r.ConfigIsPlatform && r.Type == "":
		return nil, fault.Usage.Errorf("a 1.1 image manifest with a config needs an artifact type")
	case r.Form != "":
		return []Form{r.Form}, nil
	case r.Config != nil && r.Type != "":
		return []Form{Image11}, nil // 1.0 has room for only one of the two types
	case r.Config != nil && !r.ConfigIsPlatform:
		return []Form{Image10}, nil
	case hasConfig || r.Compatibility == Max || !storeRefusesForms:
		return []Form{Image11, Image10}, nil
	}
	return []Form{ArtifactForm, Image11, Image10}, nil
}

// fallback holds the ways to write a manifest that a store has not refused yet, in the order to try them.
type fallback struct {
	first    Form
	variants []variant
}

func newFallback(forms []Form) *fallback {
	f := &fallback{first: forms[0]}
	for _, form := range forms {
		switch form {
		case ArtifactForm:
			f.variants = append(f.variants, variant{form: form, plainSubject: true})
		case Image11:
			f.variants = append(f.variants, variant{form: form}, variant{form: form, plainSubject: true})
		case Image10:
			f.variants = append(f.variants, variant{form: form, plainSubject: true}, variant{form: form, plainSubject: true, placeholder: true})
		}
	}
	return f
}

// put stores c as the first variant that the store accepts. If want is set, only a variant with that
// digest is tried.
func (f *fallback) put(ctx context.Context, s store.Writer, c content, tag string, want digest.Digest) (*oci.Manifest, Form, error) {
	var tried []digest.Digest
	var refused error
	for i, v := range f.variants {
		m, err := c.build(v)
		if err != nil {
			return nil, "", err
		}
		if slices.Contains(tried, m.Digest) || want != "" && m.Digest != want {
			continue
		}
		tried = append(tried, m.Digest)
		if v.placeholder {
			if _, err := s.PutBlob(ctx, emptyBlob()); err != nil {
				return nil, "", err
			}
		}
		refused = s.PutManifest(ctx, m, tag)
		if !errors.Is(refused, store.ErrFormRefused) {
			f.variants = f.variants[i:]
			return m, v.form, refused
		}
		logrus.Debugf("the %s form is refused: %v", v.form, refused)
	}
	switch {
	case refused == nil:
		return nil, "", fault.Check.Errorf("digest mismatch: no form of this artifact has the digest %s", want)
	case f.first == f.variants[len(f.variants)-1].form:
		return nil, "", fmt.Errorf("%w (%s form; %w)", refused, f.first, ErrOnlyFormRefused)
	}
	return nil, "", fmt.Errorf("the registry refused every manifest form; the last answer was: %w", refused)
}

// announce gives a notice if the form that was stored may surprise the user.
func (f *fallback) announce(ctx context.Context, form Form, compatibility Compatibility) {
	switch {
	case form == ArtifactForm && compatibility != None:
		notice.Infof(ctx, "stored as an artifact manifest, which OCI 1.1 dropped: most registries will refuse a copy; --compatibility max avoids that")
	case form == Image10 && f.first != Image10:
		notice.Infof(ctx, "the registry refuses OCI 1.1 manifests; stored as a 1.0 image manifest, with the type in config.mediaType")
	}
}
