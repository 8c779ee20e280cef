package registry

import (
	"context"
	"net/http"
	"strconv"

	"github.com/affix-oci/affix/internal/store/registry/client"
)

const namesPerPage = 1000 // registries refuse more

// Tags implements store.Store.
func (r *Repository) Tags(ctx context.Context, last string) ([]string, error) {
	return r.api.Names(ctx, r.api.Request(http.MethodGet, "tags/list"), last)
}

// QuickTags implements store.Store.
func (r *Repository) QuickTags(ctx context.Context) ([]string, bool) {
	tags, more, err := r.TagPage(ctx, namesPerPage)
	return tags, err == nil && !more && len(tags) != namesPerPage
}

// TagPage asks for the first n tags, and says whether a link to more came with them.
func (r *Repository) TagPage(ctx context.Context, n int) (tags []string, more bool, err error) {
	page, err := r.api.CallOnce(ctx, r.api.Request(http.MethodGet, "tags/list?n="+strconv.Itoa(n)), client.MaxPageSize)
	if err != nil {
		return nil, false, err
	}
	tags, err = page.Names()
	return tags, page.NextLink() != "", err
}
