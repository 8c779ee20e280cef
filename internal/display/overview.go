package display

import (
	"cmp"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/affix-oci/affix/internal/graph"
	"github.com/affix-oci/affix/internal/inspect"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/reference"
)

// TagsDiscovered is the tags of a repository as JSON shows them.
type TagsDiscovered struct {
	Repository string          `json:"repository"`
	Tags       []TagDiscovered `json:"tags"`
	// TotalSize counts once what the tags share.
	TotalSize int64 `json:"totalSize"`
}

// TagDiscovered is one tag, or one of its platforms.
type TagDiscovered struct {
	Tag string `json:"tag,omitempty"`
	Content
	Platform  string          `json:"platform,omitempty"`
	Created   time.Time       `json:"created,omitzero"`
	TotalSize int64           `json:"totalSize,omitzero"`
	Kinds     []string        `json:"kinds"`
	Missing   []string        `json:"missing,omitempty"`
	Children  []TagDiscovered `json:"children,omitempty"`
	Error     string          `json:"error,omitempty"`
}

// RepositoryTags is the rows of one repository.
type RepositoryTags struct {
	Ref  reference.Reference
	Rows []inspect.Overview
}

// DescribeTags returns the JSON result for the tags of the repositories that name stands for.
func DescribeTags(name string, repositories []RepositoryTags) TagsDiscovered {
	result, all := TagsDiscovered{Repository: name, Tags: []TagDiscovered{}}, graph.Footprint{}
	for _, r := range repositories {
		for _, row := range r.Rows {
			tag := TagDiscovered{
				Tag: row.Tag, Content: Describe(r.Ref, row.Descriptor), Created: row.Created.UTC().Truncate(time.Second), TotalSize: row.Footprint.Size(),
				Kinds: row.Has(row.Attested...), Missing: row.Missing, Children: describePlatforms(r.Ref, row.Tree),
			}
			if row.Err != nil {
				tag.Error = row.Err.Error()
			}
			result.Tags = append(result.Tags, tag)
			maps.Copy(all, row.Footprint)
		}
	}
	result.TotalSize = all.Size()
	return result
}

// TagOrders are the orders that Sort takes.
var TagOrders = []string{"name", "age", "size"}

// Sort orders the tags by name, with the newest first, or with the largest first. What is not known comes last.
func (t TagsDiscovered) Sort(order string) {
	slices.SortStableFunc(t.Tags, func(a, b TagDiscovered) int {
		byName := reference.CompareTags(a.Tag, b.Tag)
		switch order {
		case "age":
			return cmp.Or(b.Created.Compare(a.Created), byName)
		case "size":
			return cmp.Or(cmp.Compare(b.TotalSize, a.TotalSize), byName)
		}
		return byName
	})
}

// describePlatforms flattens nested indexes.
func describePlatforms(ref reference.Reference, tree *inspect.Tree) (platforms []TagDiscovered) {
	for _, child := range tree.Children {
		if !oci.IsIndexType(child.MediaType) || child.Absent {
			platforms = append(platforms, TagDiscovered{
				Content: Describe(ref, oci.Plain(child.Descriptor)), Platform: oci.FormatPlatform(child.Platform), Kinds: child.Has(), Missing: child.Missing,
				TotalSize: child.TotalSize,
			})
		}
		platforms = append(platforms, describePlatforms(ref, child)...)
	}
	return platforms
}

// TagTable writes a row for each tag, and for each of its platforms if those are wanted.
func (c *Console) TagTable(result TagsDiscovered, withPlatforms bool) {
	rows, now := [][]string{{"TAG", "PLATFORM", "DIGEST", "AGE", "SIZE", "ATTACHED"}}, time.Now()
	for _, tag := range result.Tags {
		since := "-"
		if !tag.Created.IsZero() {
			since = age(now.Sub(tag.Created))
		}
		for _, entry := range append([]TagDiscovered{tag}, tag.Children...) {
			attached := strings.Join(entry.Kinds, ", ")
			if entry.Error != "" {
				attached = "(unreadable)"
			}
			size := "-"
			if entry.TotalSize > 0 {
				size = Size(entry.TotalSize)
			}
			rows = append(rows, []string{tag.Tag, cmp.Or(entry.Platform, "-"), cmp.Or(oci.Short(entry.Digest), "-"), since, size, cmp.Or(attached, "-")})
		}
	}
	for i := range rows {
		if !withPlatforms {
			rows[i] = slices.Delete(rows[i], 1, 2)
		}
	}
	c.Table(rows)
	c.Linef("Total: %s in %s, with shared layers counted once", Size(result.TotalSize), Plural(len(result.Tags), "tag"))
}
