package bundle

import (
	"context"
	"fmt"
	"slices"
	"sync"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/attachment"
	"github.com/affix-oci/affix/internal/mirror"
	"github.com/affix-oci/affix/internal/progress"
	"github.com/affix-oci/affix/internal/store"
	"github.com/affix-oci/affix/internal/store/layout"
)

// Backup is a bundle whose manifests have all been read, and whose blobs are still to be fetched.
type Backup struct {
	Draft        layout.Draft
	Repositories []Repository
	// Saved is the outcome of Collect.
	Saved Saved
}

// Repository is what a backup holds of one repository.
type Repository struct {
	// Name is such as ghcr.io/team/web.
	Name   string
	Images []mirror.Result
	source store.Store
}

// Collect reads the manifests of all requests, for a bundle at path. It reports every reference that fails in one error.
// The backup has to be closed after a failure too.
func (b *Backup) Collect(ctx context.Context, from mirror.Side, requests []*Request, path string, opts Options) error {
	var pairs []mirror.Pair
	for _, request := range requests {
		name := request.Source.Path()
		source, err := from.Open(ctx, request.Source, store.Read)
		if err != nil {
			return fmt.Errorf("%s: %w", name, err)
		}
		pair := request.Pair(source, path, opts)
		pair.To = b.Draft.Repository(name)
		pairs, b.Repositories = append(pairs, pair), append(b.Repositories, Repository{Name: name, source: source})
	}
	saved, err := Save(ctx, pairs, mirror.Options{Verifier: opts.Verifier})
	if b.Saved = *saved; err != nil {
		return err
	}
	for i, request := range requests {
		repo := &b.Repositories[i]
		repo.Images = slices.DeleteFunc(slices.Clone(saved.Images[repo.Name]), func(r mirror.Result) bool { return request.AllTags && attachment.IsDigestTag(r.Tag) })
		for _, image := range repo.Images {
			isPinned := image.Tag != "" && saved.isAskedByDigest(image)
			b.Draft.Repository(repo.Name).Note(layout.Image{Tag: image.Tag, Digest: image.Digest, Source: image.SourceDigest, IsPinned: isPinned})
		}
	}
	if err := saved.Failures(true); err != nil || b.Images() > 0 {
		return err
	}
	return ErrNothingChosen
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
		_ = repo.source.Close()
	}
}
