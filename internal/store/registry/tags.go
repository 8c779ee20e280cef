package registry

import (
	"context"
	"net/http"
	"net/url"
	"strconv"

	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/store/registry/client"
)

const namesPerPage = 1000 // registries refuse more

// Tags implements store.Store.
func (r *Repository) Tags(ctx context.Context, last string) ([]string, error) {
	tags, err := r.api.Tags(ctx, last)
	if last == "" && fault.NotFound.Ignore(err) == nil {
		r.memory.noteList(tags)
	}
	return tags, err
}

// QuickTags implements store.Store. It asks again only after a change.
func (r *Repository) QuickTags(ctx context.Context) ([]string, bool) { return r.tags.Quick(ctx) }

// TagPage asks for the first n tags, and says whether a link to more came with them.
func (r *Repository) TagPage(ctx context.Context, n int) (tags []string, more bool, err error) {
	page, err := r.firstTagPage(ctx, n)
	if err != nil {
		return nil, false, err
	}
	tags, _, err = r.api.TagsIn(page)
	return tags, page.NextLink() != "", err
}

func (r *Repository) firstTagPage(ctx context.Context, n int) (client.Answer, error) {
	return r.api.CallOnce(ctx, r.api.Request(http.MethodGet, "tags/list?n="+strconv.Itoa(n)), client.MaxPageSize)
}

// tagPages implements referrers.TagPages.
type tagPages struct{ repo *Repository }

func (p tagPages) First(ctx context.Context) ([]string, bool, error) {
	page, err := p.repo.firstTagPage(ctx, namesPerPage)
	if client.Refusal(err).HasCode("NAME_UNKNOWN") {
		return nil, false, nil
	}
	if err != nil {
		return nil, false, err
	}
	return p.read(page, namesPerPage)
}

// namesNearSubject is the size of a page that is asked for only to find the own tags of one subject.
const namesNearSubject = 100

func (p tagPages) After(ctx context.Context, last string) ([]string, bool, error) {
	query := url.Values{"n": {strconv.Itoa(namesNearSubject)}, "last": {last}}
	page, err := p.repo.api.Call(ctx, p.repo.api.Request(http.MethodGet, "tags/list?"+query.Encode()), client.MaxPageSize)
	if err != nil {
		return nil, false, err
	}
	return p.read(page, namesNearSubject)
}

// read assumes that a full page has more after it, since some registries send no link.
func (p tagPages) read(page client.Answer, size int) (tags []string, more bool, err error) {
	tags, entries, err := p.repo.api.TagsIn(page)
	return tags, page.NextLink() != "" || entries == size, err
}

func (p tagPages) All(ctx context.Context) ([]string, error) { return p.repo.Tags(ctx, "") }
