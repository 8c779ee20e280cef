package probe

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"time"

	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/affix-oci/affix/internal/artifact"
	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/store"
	"github.com/affix-oci/affix/internal/store/registry"
)

const (
	sampleType     = "application/vnd.affix.probe.v1+json"
	cleanUpTimeout = time.Minute
)

// writer pushes only content that is new, so removing it cannot harm anything else.
type writer struct {
	report *Report
	repo   *registry.Repository
	trial  trial

	blobs     []oci.Descriptor
	manifests []*oci.Manifest
	tag       string
}

// newBlob notes the blob before it is sent, in case the answer gets lost.
func (w *writer) newBlob() (oci.Descriptor, []byte) {
	data := fmt.Appendf(nil, `{"probe":%q}`, rand.Text())
	desc := oci.Describe(ocispec.MediaTypeImageLayer, data)
	w.blobs = append(w.blobs, desc)
	return desc, data
}

func (w *writer) run(ctx context.Context) error {
	config, configData := w.newBlob()
	layer, layerData := w.newBlob()
	for _, blob := range []store.Blob{store.BytesBlob(config, configData), store.BytesBlob(layer, layerData)} {
		if _, err := w.repo.PutBlob(ctx, blob); err != nil {
			return err
		}
	}
	// Only now is the repository sure to exist.
	if err := w.report.referrersAPI(ctx, w.repo); err != nil {
		return err
	}
	w.tryUploads(ctx)
	var accepted *oci.Manifest
	var acceptedForm artifact.Form
	for _, form := range []artifact.Form{artifact.ArtifactForm, artifact.Image11, artifact.Image10} {
		m, err := artifact.Sample(form, sampleType, config, layer)
		if err != nil {
			return err
		}
		err = w.repo.PutManifest(ctx, m, "")
		if w.report.record(string(form)+"-manifest", err) {
			accepted, acceptedForm = m, form
		}
		if !errors.Is(err, store.ErrFormRefused) {
			w.manifests = append(w.manifests, m)
		}
	}
	if accepted == nil {
		return nil
	}
	other, err := artifact.Sample(acceptedForm, sampleType, layer, config)
	if err == nil {
		w.manifests = append(w.manifests, other)
		w.tryTag(ctx, accepted, other)
	}
	return err
}

func (w *writer) tryUploads(ctx context.Context) {
	_, data := w.newBlob()
	w.report.record("upload-single-post", w.trial.SinglePost(ctx, data))
	for patches, feature := range []string{"upload-monolithic", "upload-streamed", "upload-chunked"} {
		_, data = w.newBlob()
		w.report.record(feature, w.trial.Upload(ctx, data, patches))
	}
	w.report.record("upload-resume", w.trial.UploadStatus(ctx, data))
}

func (w *writer) tryTag(ctx context.Context, m, other *oci.Manifest) {
	w.tag = "affix-probe-" + oci.Short(m.Digest)
	if !w.report.record("tag", w.repo.PutManifest(ctx, m, w.tag)) {
		return
	}
	// An immutable tag answers as a failed precondition does.
	if w.report.record("tag-overwrite", w.repo.PutManifest(ctx, other, w.tag)) {
		w.report.record("conditional-write", w.trial.ConditionalPut(ctx, m, w.tag))
	}
	current, err := w.repo.Resolve(ctx, w.tag)
	if err == nil {
		err = w.trial.DeleteTag(ctx, w.tag)
	}
	if err == nil {
		if kept, _ := w.repo.HasManifest(ctx, current.Digest); !kept {
			err = errors.New("it deletes the manifest too")
		}
	}
	w.report.record("delete-tag", err)
}

// cleanUp runs after an interrupt too.
func (w *writer) cleanUp(ctx context.Context) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), cleanUpTimeout)
	defer cancel()
	var results []error
	leftIf := func(name string, err error) {
		if fault.NotFound.Ignore(err) != nil {
			w.report.LeftBehind = append(w.report.LeftBehind, name)
		}
		if !fault.NotFound.Matches(err) {
			results = append(results, err)
		}
	}
	record := func(feature string) {
		if len(results) > 0 {
			w.report.record(feature, errors.Join(results...))
		}
		results = nil
	}
	for _, m := range w.manifests {
		if there, err := w.repo.HasManifest(ctx, m.Digest); there || err != nil {
			leftIf("manifest "+string(m.Digest), w.repo.DeleteManifest(ctx, m, store.Leave{}))
		}
	}
	record("delete-manifest")
	if w.tag != "" {
		if _, err := w.repo.Resolve(ctx, w.tag); !fault.NotFound.Matches(err) {
			w.report.LeftBehind = append(w.report.LeftBehind, "tag "+w.tag)
		}
	}
	for _, blob := range w.blobs {
		if _, err := w.repo.StatBlob(ctx, blob.Digest); !fault.NotFound.Matches(err) && !fault.Unauthorized.Matches(err) {
			leftIf("blob "+string(blob.Digest), w.repo.DeleteBlob(ctx, blob.Digest))
		}
	}
	record("delete-blob")
}
