package mirror

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/transfer"
)

// targetRun is the state of one target. Its pairs agree on its tags, and delete together once all have copied.
type targetRun struct {
	deletion
	owners tagOwners
	turns  []*turn
	// listErr is the failure to list the tags before the copies.
	listErr error
}

// turn is some pairs of one target, which run one after another. Most targets have one turn.
// A target has another if it is read between two pairs that write it.
type turn struct {
	*targetRun
	pairs []*outcome
	stage int
}

// inStages orders the pairs. The turns of a stage run side by side. Where one pair
// writes what another reads, the one that is listed later is in a later stage.
func (r *run) inStages(pairs []Pair) (stages [][]*turn) {
	var all []*turn
	targets, readers := map[string]*targetRun{}, map[string][]*turn{}
	for _, pair := range pairs {
		source, target := placeOf(pair.Source), placeOf(pair.Target)
		stage := 0
		if writer := targets[source]; writer != nil && source != target && pair.From == nil {
			stage, pair.isChained = writer.lastTurn().stage+1, true
		}
		t := targets[target]
		if t == nil || pair.To != nil {
			t = &targetRun{deletion: deletion{run: r, target: pair.Target}, owners: tagOwners{first: map[string]Result{}}}
			targets[target] = t
		}
		for _, reader := range readers[target] {
			stage = max(stage, reader.stage+1)
		}
		if len(t.turns) == 0 || len(readers[target]) > 0 {
			t.turns, readers[target] = append(t.turns, &turn{targetRun: t}), nil
			all = append(all, t.lastTurn())
		}
		own, o := t.lastTurn(), &outcome{Pair: pair, shardName: pair.shardName(), goneSubjects: map[digest.Digest]bool{}}
		own.pairs, own.stage = append(own.pairs, o), max(own.stage, stage)
		t.outcomes, t.owners.pairs = append(t.outcomes, o), t.owners.pairs+1
		if source != target && pair.From == nil {
			readers[source] = append(readers[source], own)
		}
		if pair.Target.Layout == "" && len(targets) > 1 {
			r.mounts[pair.Target.Registry] = &transfer.Mounts{}
		}
	}
	for place, t := range targets {
		if slices.ContainsFunc(t.outcomes, func(o *outcome) bool { return o.Delete }) {
			t.returning = pairsBackTo(place, targets)
		}
	}
	for _, t := range all {
		if i := slices.Index(t.turns, t); i > 0 {
			t.stage = max(t.stage, t.turns[i-1].stage+1)
		}
		for len(stages) <= t.stage {
			stages = append(stages, nil)
		}
		stages[t.stage] = append(stages[t.stage], t)
	}
	return stages
}

// pairsBackTo returns the pairs that read a target, and from which other pairs lead back to it.
func pairsBackTo(place string, targets map[string]*targetRun) (pairs []Pair) {
	entered := map[string]bool{place: true}
	for queue := []string{place}; len(queue) > 0; queue = queue[1:] {
		for _, o := range targets[queue[0]].outcomes {
			switch source := placeOf(o.Source); {
			case source == place && queue[0] != place:
				pairs = append(pairs, o.Pair)
			case targets[source] != nil && !entered[source]:
				entered[source], queue = true, append(queue, source)
			}
		}
	}
	return pairs
}

func (t *targetRun) lastTurn() *turn { return t.turns[len(t.turns)-1] }

func (t *turn) sync(ctx context.Context) {
	deleting := slices.IndexFunc(t.outcomes, func(o *outcome) bool { return o.Delete })
	if t == t.turns[0] && deleting >= 0 {
		t.listErr = t.listTarget(ctx)
	}
	for _, w := range t.wildcards {
		if _, covers := w.pathTo(t.target); covers && w.failed && !w.NoClobber {
			t.owners.unread = w.name(w.Source)
		}
	}
	for _, o := range inTurn(t.pairs) {
		err := t.syncPair(ctx, o, &t.owners)
		o.failed = o.failed || err != nil
		if o.copier != nil {
			t.owners.earlier = append(t.owners.earlier, o.copier)
		}
		if err != nil && ctx.Err() == nil {
			t.failRepository(o.Pair, err)
		}
		if err != nil && !o.NoClobber {
			t.owners.unread = o.Source.Path()
		}
	}
	if t != t.lastTurn() {
		return
	}
	if err := t.deleteStale(ctx, t.listErr); err != nil && ctx.Err() == nil {
		t.failRepository(t.outcomes[deleting].Pair, fmt.Errorf("delete what the source no longer has: %w", err))
	}
	t.outcomes, t.owners.earlier, t.owners.first, t.pairs, t.before = nil, nil, nil, nil, nil // or all targets would stay in memory
}

// markLinked finds the pairs that share a target with another, or are part of a chain. It goes by
// the names alone, since every shard has to come to the same result whatever a catalog lists.
func markLinked(pairs []Pair) {
	type side struct {
		pair     int
		prefix   string
		isTarget bool
	}
	var sides []side
	for i, pair := range pairs {
		sides = append(sides, side{i, strings.TrimSuffix(placeOf(pair.Source), "/") + "/", false}, side{i, strings.TrimSuffix(placeOf(pair.Target), "/") + "/", true})
	}
	for _, a := range sides {
		for _, b := range sides {
			covers := a.prefix == b.prefix || pairs[a.pair].Wildcard && strings.HasPrefix(b.prefix, a.prefix)
			if covers && a.pair != b.pair && (a.isTarget || b.isTarget) {
				pairs[a.pair].isLinked, pairs[b.pair].isLinked = true, true
			}
		}
	}
}

// shardName is what decides the shard of a tag, beside the tag's name. For linked pairs nothing does, so that one shard sees all that happens to a tag.
func (p Pair) shardName() string {
	if p.isLinked {
		return ""
	}
	return p.Source.Repository
}
