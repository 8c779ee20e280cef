package bundle

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"

	"github.com/opencontainers/go-digest"
	"github.com/sirupsen/logrus"

	"github.com/affix-oci/affix/internal/attachment"
	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/mirror"
	"github.com/affix-oci/affix/internal/parallel"
	"github.com/affix-oci/affix/internal/progress"
	"github.com/affix-oci/affix/internal/store"
	"github.com/affix-oci/affix/internal/store/layout"
)

// repositoriesAtOnce bounds memory. How hard a registry is pressed is decided by its host limit.
const repositoriesAtOnce = 64

// Backup is a bundle whose manifests have all been read, and whose blobs are still to be fetched.
type Backup struct {
	Draft        layout.Draft
	Repositories []Repository
}

// Repository is what a backup holds of one repository.
type Repository struct {
	// Name is such as ghcr.io/team/web.
	Name   string
	Images []Image

	source store.Store
}

// Collect reads the manifests of all requests. It reports every reference that fails in one error.
func Collect(ctx context.Context, from mirror.Side, requests []*Request, opts Options) (*Backup, error) {
	b := &Backup{Repositories: make([]Repository, len(requests))}
	errs := make([]error, len(requests))
	err := parallel.Limited(ctx, repositoriesAtOnce, parallel.Indexes(len(requests)), func(ctx context.Context, i int) error {
		errs[i] = b.collect(ctx, from, requests[i], opts, &b.Repositories[i])
		return ctx.Err()
	})
	var failed failures
	for i, err := range errs {
		if several, ok := errors.AsType[failures](err); ok {
			failed = append(failed, several...)
		} else if err != nil {
			failed = append(failed, fmt.Errorf("%s: %w", requests[i].Source.Path(), err))
		}
	}
	err = cmp.Or(err, failed.orNil())
	if err == nil && b.Images() == 0 {
		err = ErrNothingChosen
	}
	if err != nil {
		b.Close()
		return nil, err
	}
	if slices.ContainsFunc(b.Repositories, func(r Repository) bool { return slices.ContainsFunc(r.Images, Image.isNarrowed) }) {
		logrus.Info("--platform gives an index a new digest, so what is attached to the index itself is not saved")
	}
	return b, nil
}

// ErrNothingChosen reports a backup that would be empty.
var ErrNothingChosen = fault.NotFound.Errorf("no image passes the filters, so nothing was saved")

func (i Image) isNarrowed() bool { return i.Saved != i.Source }

func (b *Backup) collect(ctx context.Context, from mirror.Side, request *Request, opts Options, repo *Repository) (err error) {
	repo.Name = request.Source.Path()
	repo.source, err = from.Open(ctx, request.Source, store.Read)
	if err != nil {
		return err
	}
	found, err := Find(ctx, repo.source, request, opts)
	if err != nil {
		return err
	}
	to := b.Draft.Repository(repo.Name)
	if err := found.CopyTo(ctx, to, nil); err != nil {
		return err
	}
	for _, image := range found.Images {
		if request.AllTags && attachment.IsDigestTag(image.Tag) {
			continue
		}
		to.Note(layout.Image{Tag: image.Tag, Digest: image.Saved, Source: image.Source})
		repo.Images = append(repo.Images, image)
	}
	return nil
}

// Images counts the images of all repositories.
func (b *Backup) Images() (count int) {
	for _, repo := range b.Repositories {
		count += len(repo.Images)
	}
	return count
}

// Count returns a report that passes events on, and calls counted whenever the
// last blob of a repository is written. Either function may be nil.
func (b *Backup) Count(report progress.Func, counted func(progress.Count)) progress.Func {
	if report == nil || counted == nil {
		return report
	}
	var mu sync.Mutex
	count := progress.Count{Known: b.Images(), Begun: b.Images()}
	owner, blobsLeft, images := map[digest.Digest]string{}, map[string]int{}, map[string]int{}
	for _, blob := range b.Draft.Blobs() {
		owner[blob.Digest] = blob.Repository
		blobsLeft[blob.Repository]++
	}
	for _, repo := range b.Repositories {
		images[repo.Name] = len(repo.Images)
		if blobsLeft[repo.Name] == 0 {
			count.Done += len(repo.Images)
		}
	}
	counted(count)
	return func(e progress.Event) {
		report(e)
		if e.Stage < progress.Done {
			return
		}
		mu.Lock()
		defer mu.Unlock()
		repository := owner[e.Descriptor.Digest]
		blobsLeft[repository]--
		if blobsLeft[repository] == 0 {
			count.Done += images[repository]
			counted(count)
		}
	}
}

// Close closes the sources.
func (b *Backup) Close() {
	for _, repo := range b.Repositories {
		if repo.source != nil {
			_ = repo.source.Close()
		}
	}
}
