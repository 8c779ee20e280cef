package graph

import (
	"context"
	"slices"
	"sync"

	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/parallel"
)

// probeDirectly is the most nodes whose cosign tags are cheaper to ask for than to list.
const probeDirectly = 4

// list asks the store what is attached to each node of a level.
func (w *walker) list(ctx context.Context, level []*Node) ([]listed, error) {
	lists := make([]listed, len(level))
	indexes := slices.DeleteFunc(parallel.Indexes(len(level)), func(i int) bool { return !w.followsAttachments(level[i]) })
	jobs := []func(context.Context) error{
		func(ctx context.Context) error {
			return parallel.Each(ctx, indexes, func(ctx context.Context, i int) (err error) {
				lists[i].referrers, err = w.store.Referrers(ctx, level[i].Digest, w.follow.artifactType)
				return err
			})
		},
		func(ctx context.Context) error { return w.listCosign(ctx, level, indexes, lists) },
	}
	err := parallel.Each(ctx, jobs, func(ctx context.Context, job func(context.Context) error) error { return job(ctx) })
	return lists, err
}

func (w *walker) listCosign(ctx context.Context, level []*Node, indexes []int, lists []listed) error {
	if len(indexes) > probeDirectly && !w.tagsAsked {
		var tags []string
		tags, w.allTags = w.store.QuickTags(ctx)
		w.tagsAsked, w.tags = true, make(map[string]bool, len(tags))
		for _, tag := range tags {
			w.tags[tag] = true
		}
	}
	type candidate struct {
		node int
		tag  string
	}
	var candidates []candidate
	for _, i := range indexes {
		lists[i].cosign = map[string]*oci.Manifest{}
		for _, tag := range oci.CosignTags(level[i].Digest) {
			if !w.allTags || w.tags[tag] {
				candidates = append(candidates, candidate{i, tag})
			}
		}
	}
	var mu sync.Mutex
	return parallel.Each(ctx, candidates, func(ctx context.Context, c candidate) error {
		m, err := w.read(ctx, c.tag)
		if m != nil {
			mu.Lock()
			defer mu.Unlock()
			lists[c.node].cosign[c.tag] = m
		}
		return err
	})
}
