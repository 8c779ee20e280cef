package referrers

import (
	"context"
	"fmt"
	"slices"
	"testing"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/attachment"
)

// pagedTags serves ten tags a page, and counts the pages.
type pagedTags struct {
	tags        []string
	ignoresLast bool
	pages       int
}

func (p *pagedTags) First(ctx context.Context) ([]string, bool, error) { return p.After(ctx, "") }

func (p *pagedTags) After(_ context.Context, last string) ([]string, bool, error) {
	rest := slices.DeleteFunc(slices.Clone(p.tags), func(tag string) bool { return !p.ignoresLast && tag <= last })
	p.pages++
	return rest[:min(10, len(rest))], len(rest) > 10, nil
}

func (p *pagedTags) All(context.Context) ([]string, error) {
	p.pages += (len(p.tags) + 9) / 10
	return p.tags, nil
}

func (p *pagedTags) Refused(context.Context, error) {}

func TestOwnTagsAreFoundWithFewPages(t *testing.T) {
	for name, c := range map[string]struct {
		subjects, each, asked int
		ignoresLast, unsorted bool
		pages                 int
	}{
		"a small repository":      {subjects: 3, each: 2, asked: 3, pages: 1},
		"one subject of many":     {subjects: 100, each: 2, asked: 1, pages: 1 + 1},
		"more than a page of own": {subjects: 10, each: 25, asked: 1, pages: 1 + 3},
		"every subject of many":   {subjects: 100, each: 2, asked: 100, pages: 1 + fewSubjects + 30},
		"last is ignored":         {subjects: 100, each: 2, asked: 100, ignoresLast: true, pages: 1 + 1 + 30},
		"in another order":        {subjects: 100, each: 2, asked: 100, unsorted: true, pages: 1 + 30},
	} {
		pages, want := &pagedTags{ignoresLast: c.ignoresLast}, map[digest.Digest][]string{}
		for i := range c.subjects {
			subject := entry("subject", i).Digest
			for j := range c.each {
				want[subject] = append(want[subject], attachment.OwnTag(subject, entry(fmt.Sprint(i), j).Digest))
			}
			pages.tags = append(append(pages.tags, want[subject]...), attachment.CosignTags(subject)[0])
		}
		if !c.unsorted {
			slices.Sort(pages.tags)
		}
		directory := NewDirectory(pages)
		for i := range c.asked {
			subject := entry("subject", i).Digest
			if got, err := directory.Known(t.Context(), subject); err != nil || !slices.Equal(got, slices.Sorted(slices.Values(want[subject]))) {
				t.Fatalf("%s: got %v, %v", name, got, err)
			}
		}
		if pages.pages != c.pages {
			t.Errorf("%s: %d pages, want %d", name, pages.pages, c.pages)
		}
		subject := entry("subject", 0).Digest
		pages.tags = append(pages.tags, attachment.OwnTag(subject, subject))
		slices.Sort(pages.tags)
		if got, _ := directory.Fresh(t.Context(), subject); len(got) != c.each+1 {
			t.Errorf("%s: a fresh list has %d tags", name, len(got))
		}
	}
}

func TestALongListIsNotReadWholeAgain(t *testing.T) {
	pages := &pagedTags{}
	for i := range longList + 1 {
		pages.tags = append(pages.tags, attachment.OwnTag(entry("subject", i).Digest, entry("referrer", i).Digest))
	}
	slices.Sort(pages.tags)
	directory := NewDirectory(pages)
	const subjects = 200
	for i := range subjects {
		directory.Outdate()
		if got, err := directory.Fresh(t.Context(), entry("subject", i).Digest); len(got) != 1 || err != nil {
			t.Fatal(got, err)
		}
	}
	if once := len(pages.tags)/10 + 1; pages.pages > once+subjects {
		t.Fatalf("%d pages", pages.pages)
	}
}
