package registry

import (
	"context"
	"errors"
	"net/http"
	"net/url"
	"strconv"

	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/notice"
	"github.com/affix-oci/affix/internal/store"
	"github.com/affix-oci/affix/internal/store/registry/client"
	"github.com/affix-oci/affix/internal/store/registry/referrers"
)

const namesPerPage = 1000 // registries refuse more

// Tags implements store.Store.
func (r *Repository) Tags(ctx context.Context, last string) ([]string, error) {
	tags, err := r.api.Tags(ctx, last)
	if last == "" {
		r.noteDoubt(err)
	}
	err = client.WarnIfCut(ctx, err)
	if last == "" && fault.NotFound.Ignore(err) == nil {
		r.memory.noteList(tags)
	}
	return tags, err
}

// QuickTags implements store.Store. It asks again only after a change.
func (r *Repository) QuickTags(ctx context.Context) ([]string, bool, error) { return r.tags.Quick(ctx) }

// TagPage asks for the first n tags, and says whether a link to more came with them.
func (r *Repository) TagPage(ctx context.Context, n int) (tags []string, more bool, err error) {
	page, err := r.api.CallOnce(ctx, r.firstTagPage(n), client.MaxPageSize)
	if err != nil {
		return nil, false, err
	}
	tags, _, err = r.api.TagsIn(ctx, page)
	return tags, page.NextLink() != "", err
}

func (r *Repository) firstTagPage(n int) client.Request {
	return r.api.Request(http.MethodGet, "tags/list?n="+strconv.Itoa(n))
}

// tagPages implements referrers.TagPages.
type tagPages struct{ repo *Repository }

func (p tagPages) First(ctx context.Context) ([]string, bool, error) {
	page, err := p.repo.api.Call(ctx, p.repo.firstTagPage(namesPerPage), client.MaxPageSize)
	if client.Refusal(err).HasCode("NAME_UNKNOWN") {
		return nil, false, nil
	}
	if err != nil {
		return nil, false, markRefusal(err)
	}
	return p.read(ctx, page, namesPerPage)
}

// namesNearSubject is the size of a page that is asked for only to find the own tags of one subject.
const namesNearSubject = 100

func (p tagPages) After(ctx context.Context, last string) ([]string, bool, error) {
	query := url.Values{"n": {strconv.Itoa(namesNearSubject)}, "last": {last}}
	page, err := p.repo.api.Call(ctx, p.repo.api.Request(http.MethodGet, "tags/list?"+query.Encode()), client.MaxPageSize)
	if err != nil {
		return nil, false, markRefusal(err)
	}
	return p.read(ctx, page, namesNearSubject)
}

// read returns the tags of a page for which size was asked. If the registry has
// cut it shorter, a command that only reads goes on up to that size, since it asks only once.
func (p tagPages) read(ctx context.Context, page client.Answer, size int) (all []string, more bool, _ error) {
	for count := 0; ; {
		tags, entries, err := p.repo.api.TagsIn(ctx, page)
		all, count = append(all, tags...), count+entries
		hasLink, goesOn := page.NextLink() != "", p.repo.opts.Access == store.Read && count < size
		// A page that is full is assumed to have more after it, since some registries send no link.
		if err != nil || count == size || hasLink && !goesOn {
			return all, true, markRefusal(err)
		}
		page, more, err = p.repo.api.NextPage(ctx, p.repo.firstTagPage(size), page)
		if errors.Is(err, client.ErrMayBeCut) {
			return all, true, nil
		}
		if !more || !goesOn {
			return all, more || hasLink, markRefusal(err)
		}
	}
}

func (p tagPages) All(ctx context.Context) ([]string, error) {
	tags, err := p.repo.Tags(ctx, "")
	return tags, markRefusal(err)
}

// Refused tells a reader what it may miss. A writer only tidies up with the list, and does without.
func (p tagPages) Refused(ctx context.Context, refusal error) {
	isAbsent := fault.NotFound.Matches(refusal) && !p.repo.hasServed.Load()
	if p.repo.opts.Access == store.Read && !isAbsent {
		p.repo.unlistedWarning.Do(func() {
			notice.Warnf(ctx, "the tags of %s/%s cannot be listed, so attachments under prefixed cosign tags or own tags may be missed: %v", p.repo.api.Host(), p.repo.api.Name, refusal)
		})
	}
}

// markRefusal marks the failure of a read that would be the same however often it was asked.
func markRefusal(err error) error {
	if client.Refusal(err).Final() || fault.Unauthorized.Matches(err) || fault.Check.Matches(err) || errors.Is(err, client.ErrBodyTooLarge) {
		return &referrers.RefusedError{Err: err}
	}
	return err
}
