package display

import (
	"cmp"
	"slices"
	"strings"
	"time"

	"github.com/affix-oci/affix/internal/inspect"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/reference"
)

// TagsDiscovered is the tags of a repository as JSON shows them.
type TagsDiscovered struct {
	Repository string          `json:"repository"`
	Tags       []TagDiscovered `json:"tags"`
}

// TagDiscovered is one tag, or one of its platforms.
type TagDiscovered struct {
	Tag string `json:"tag,omitempty"`
	Content
	Platform string          `json:"platform,omitempty"`
	Created  time.Time       `json:"created,omitzero"`
	Kinds    []string        `json:"kinds"`
	Missing  []string        `json:"missing,omitempty"`
	Children []TagDiscovered `json:"children,omitempty"`
	Error    string          `json:"error,omitempty"`
}

// DescribeTags returns the JSON result for the tags of a repository.
func DescribeTags(ref reference.Reference, rows []inspect.Overview) TagsDiscovered {
	result := TagsDiscovered{ref.Path(), []TagDiscovered{}}
	for _, row := range rows {
		tag := TagDiscovered{
			Tag: row.Tag, Content: Describe(ref, row.Descriptor), Created: row.Created.UTC().Truncate(time.Second),
			Kinds: row.Has(row.Attested...), Missing: row.Missing, Children: describePlatforms(ref, row.Tree),
		}
		if row.Err != nil {
			tag.Error = row.Err.Error()
		}
		result.Tags = append(result.Tags, tag)
	}
	return result
}

// describePlatforms flattens nested indexes.
func describePlatforms(ref reference.Reference, tree *inspect.Tree) (platforms []TagDiscovered) {
	for _, child := range tree.Children {
		if !oci.IsIndexType(child.MediaType) || child.Absent {
			platforms = append(platforms, TagDiscovered{
				Content: Describe(ref, oci.Plain(child.Descriptor)), Platform: oci.FormatPlatform(child.Platform), Kinds: child.Has(), Missing: child.Missing,
			})
		}
		platforms = append(platforms, describePlatforms(ref, child)...)
	}
	return platforms
}

// TagTable writes a row for each tag, and for each of its platforms if those are wanted.
func (c *Console) TagTable(result TagsDiscovered, withPlatforms bool) {
	rows, now := [][]string{{"TAG", "PLATFORM", "DIGEST", "AGE", "ATTACHED"}}, time.Now()
	byVersion := func(a, b TagDiscovered) int { return reference.CompareTags(a.Tag, b.Tag) }
	for _, tag := range slices.SortedStableFunc(slices.Values(result.Tags), byVersion) {
		since := "-"
		if !tag.Created.IsZero() {
			since = age(now.Sub(tag.Created))
		}
		for _, entry := range append([]TagDiscovered{tag}, tag.Children...) {
			attached := strings.Join(entry.Kinds, ", ")
			if entry.Error != "" {
				attached = "(unreadable)"
			}
			rows = append(rows, []string{tag.Tag, cmp.Or(entry.Platform, "-"), cmp.Or(oci.Short(entry.Digest), "-"), since, cmp.Or(attached, "-")})
		}
	}
	for i := range rows {
		if !withPlatforms {
			rows[i] = slices.Delete(rows[i], 1, 2)
		}
	}
	c.Table(rows)
}
