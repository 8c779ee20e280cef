package graph

import (
	"context"
	"encoding/json"
	"fmt"
	"slices"
	"time"

	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/affix-oci/affix/internal/attachment"
	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/parallel"
	"github.com/affix-oci/affix/internal/store"
)

// lastFixedDate is the latest of the dates that reproducible builds write: 1970, 1980 and 2000.
var lastFixedDate = time.Date(2000, 1, 1, 0, 0, 0, 0, time.UTC)

// IsFixedDate reports whether a date is missing, or is one that a reproducible build writes in place of the real one.
func IsFixedDate(t time.Time) bool { return !t.After(lastFixedDate) }

// realDate returns the zero time for a date that tells nothing.
func realDate(t time.Time, isDated bool) time.Time {
	if isDated && !IsFixedDate(t) {
		return t
	}
	return time.Time{}
}

// age is what is known of when something was built.
type age struct {
	newest time.Time
	// mayBeNewer is set if a part has no date, so that the others do not bound its age.
	mayBeNewer bool
}

func (a *age) add(t time.Time) {
	if t.After(a.newest) {
		a.newest = t
	}
}

// Created returns when m was built, or the zero time if that is not known. Builders copy dates
// from the base image, so it is the newest date of an image, or of the platforms of an index.
func (v *View) Created(ctx context.Context, m *oci.Manifest) (time.Time, error) {
	a, err := v.ageOf(ctx, m, 0)
	if err != nil {
		return time.Time{}, fmt.Errorf("find the age of %s: %w", m.Digest, err)
	}
	if a.mayBeNewer {
		return time.Time{}, nil
	}
	return a.newest, nil
}

func (v *View) ageOf(ctx context.Context, m *oci.Manifest, depth int) (age, error) {
	if depth > maxDepth {
		return age{mayBeNewer: true}, nil
	}
	return v.ages.Settle(ctx, m.Digest, func() (a age, err error) {
		if m.IsImage() {
			a, err = v.ages.Settle(ctx, m.Config.Digest, func() (age, error) { return v.ageInConfig(ctx, *m.Config) })
		} else {
			a, err = v.ageOfPlatforms(ctx, m, depth)
		}
		a.add(realDate(m.Created()))
		return a, err
	})
}

func (v *View) ageOfPlatforms(ctx context.Context, index *oci.Manifest, depth int) (all age, _ error) {
	platforms := slices.DeleteFunc(slices.Clone(index.Children), func(entry oci.Descriptor) bool { return !attachment.IsPlatform(entry) })
	ages, err := parallel.Map(ctx, platforms, func(ctx context.Context, entry oci.Descriptor) (age, error) {
		got, err := v.read(ctx, entry.Digest)
		if got.manifest == nil { // a copy of some platforms lacks the others
			return age{mayBeNewer: !fault.NotFound.Matches(got.err)}, err
		}
		a, err := v.ageOf(ctx, got.manifest, depth+1)
		a.mayBeNewer = a.mayBeNewer || a.newest.IsZero() && realDate(index.Created()).IsZero()
		return a, err
	})
	for _, a := range ages {
		all.add(a.newest)
		all.mayBeNewer = all.mayBeNewer || a.mayBeNewer
	}
	return all, err
}

// Config returns the content of a config.
func (v *View) Config(ctx context.Context, desc oci.Descriptor) ([]byte, error) {
	read := func() ([]byte, error) { return store.BlobIn(v.Store, desc).Bytes(ctx, oci.MaxManifestSize) }
	if !v.KeepsConfigs {
		return read()
	}
	return v.configs.Settle(ctx, desc.Digest, read)
}

func (v *View) ageInConfig(ctx context.Context, desc oci.Descriptor) (a age, _ error) {
	if desc.Size > oci.MaxManifestSize {
		return age{mayBeNewer: true}, nil
	}
	data, err := v.Config(ctx, desc)
	if store.IsBroken(err) {
		return age{mayBeNewer: true}, nil
	}
	var config struct {
		Created string
		Config  struct{ Labels map[string]string }
		History []struct{ Created string }
	}
	_ = json.Unmarshal(data, &config) // an artifact may have any bytes under this type
	created, isDated := oci.ParseTime(config.Created)
	a.add(realDate(created, isDated))
	for _, step := range config.History {
		created := realDate(oci.ParseTime(step.Created))
		a.add(created)
		a.mayBeNewer = created.IsZero() // the last step decides: crane append adds one without a date
	}
	if !isDated || !a.newest.IsZero() { // with nothing but fixed dates beside it, the label is likely that of the base
		a.add(realDate(oci.ParseTime(config.Config.Labels[ocispec.AnnotationCreated])))
	}
	return a, err
}
