package registry_test

import (
	"encoding/json"
	"fmt"
	"net/http"
	"slices"
	"testing"

	"github.com/affix-oci/affix/internal/store/registry/client"
	"github.com/affix-oci/affix/test/rig"
)

// pager serves names in pages of a size of its own. link is the format of its Link header, if it sends one.
type pager struct {
	size        int
	link        string
	ignoresLast bool
	// atTheEnd, if set, answers in place of an empty page.
	atTheEnd rig.Handler
}

func (p pager) serve(names []string) rig.Handler {
	return func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		rest := slices.DeleteFunc(slices.Clone(names), func(name string) bool { return !p.ignoresLast && name <= r.URL.Query().Get("last") })
		page := rest[:min(len(rest), p.size)]
		if len(page) == 0 && p.atTheEnd != nil {
			p.atTheEnd(w, r, next)
			return
		}
		if p.link != "" && len(page) < len(rest) {
			w.Header().Set("Link", fmt.Sprintf(p.link, r.URL.Path+"?last="+page[len(page)-1]))
		}
		field := map[bool]string{true: "repositories", false: "tags"}[r.URL.Path == "/v2/_catalog"]
		_ = json.NewEncoder(w).Encode(map[string][]string{field: page})
	}
}

func TestAListIsReadToItsEnd(t *testing.T) {
	for name, c := range map[string]struct {
		pager
		names, requests int
		fails           bool
	}{
		"a link without brackets":     {pager: pager{size: 7, link: "%s; rel=next"}, names: 15, requests: 3},
		"a link in quotes":            {pager: pager{size: 7, link: `"%s"; rel="next"`}, names: 15, requests: 3},
		"no link":                     {pager: pager{size: 100}, names: 205, requests: 3},
		"no link, small pages":        {pager: pager{size: 25}, names: 50, requests: 3},
		"no link, a power of two":     {pager: pager{size: 64}, names: 65, requests: 2},
		"an odd number":               {pager: pager{size: 100}, names: 99, requests: 1},
		"a round number by chance":    {pager: pager{size: 100}, names: 50, requests: 2},
		"last is ignored":             {pager: pager{size: 100, ignoresLast: true}, names: 100, requests: 2},
		"404 for the page beyond":     {pager: pager{size: 100, atTheEnd: rig.Answer(http.StatusNotFound, "", "")}, names: 100, requests: 3},
		"{} for the page beyond":      {pager: pager{size: 100, atTheEnd: rig.Answer(http.StatusOK, "application/json", "{}")}, names: 100, requests: 3},
		"204 for the page beyond":     {pager: pager{size: 100, atTheEnd: rig.Answer(http.StatusNoContent, "", "")}, names: 100, requests: 2},
		"a failure of the next page":  {pager: pager{size: 100, atTheEnd: failing}, names: 100, requests: 2, fails: true},
		"a refusal for the next page": {pager: pager{size: 100, atTheEnd: rig.Refusal(http.StatusForbidden, "DENIED", "")}, names: 100, requests: 3},
	} {
		t.Run(name, func(t *testing.T) {
			var names []string
			for i := range c.names {
				names = append(names, fmt.Sprintf("n%03d", i))
			}
			p := rig.Start(t, rig.Olareg(), rig.On("/tags/list|/_catalog", c.serve(names)))
			ctx, repo, said := reader(t, p)
			tags, err := repo.Tags(ctx, "")
			if (err != nil) != c.fails || !c.fails && !slices.Equal(tags, names) || p.Count("/tags/list") != c.requests {
				t.Errorf("%d tags in %d requests: %v", len(tags), p.Count("/tags/list"), err)
			}
			if said() != "" {
				t.Errorf("it has said %q", said())
			}
			catalog, err := client.New(client.Connection{Registry: p.Host, PlainHTTP: true}).Repositories(ctx, "")
			if (err != nil) != c.fails || !c.fails && !slices.Equal(catalog, names) {
				t.Errorf("%d repositories: %v", len(catalog), err)
			}
			if tags, complete, _ := repo.QuickTags(ctx); complete == c.fails || complete && !slices.Equal(tags, names) {
				t.Errorf("a quick look shows %d tags, and takes them for all: %t", len(tags), complete)
			}
			if _, complete, _ := p.Repository("app").QuickTags(ctx); complete != (c.names <= c.size && !c.fails) {
				t.Errorf("the first page passes for the whole list: %t", complete)
			}
		})
	}
}
