package removal

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/graph"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/parallel"
	"github.com/affix-oci/affix/internal/reference"
	"github.com/affix-oci/affix/internal/store"
)

// Expiry says which tags of a repository go. A tag goes only if all its rules agree.
type Expiry struct {
	// Choose picks the tags that the rules apply to. It is told what each tag points to.
	Choose func(targets map[string]digest.Digest) []string
	// Keep, if set, spares that many of the newest among them. KeepImages spares the tags of that many of the newest images.
	Keep, KeepImages *int
	// GroupBy, if set, has those two count apart for each value of its first group. It spares a tag that it does not match.
	GroupBy *regexp.Regexp
	// Before, if set, spares the images that were built since then.
	Before time.Time
	InUse  KeepList
}

// PlanExpire works out which tags have expired, and what goes with them. The name of
// the repository is for the keep list, and is empty for a layout.
func PlanExpire(ctx context.Context, s Store, repository string, expiry Expiry) (*Plan, error) {
	if expiry.Keep == nil && expiry.KeepImages == nil && expiry.Before.IsZero() {
		return nil, fault.Usage.Errorf("there is no rule for what has expired; give an age or a number to keep")
	}
	return planTags(ctx, s, expiry.InUse.manifestsIn(repository), func(ctx context.Context, c *contents) ([]Verdict, map[digest.Digest]string, error) {
		verdicts, err := c.dated(ctx, expiry.Choose)
		if err != nil {
			return nil, nil, err
		}
		protected := c.inUse(expiry.InUse)
		listed := map[string]bool{}
		for _, tag := range c.userTags() {
			listed[tag.Name] = expiry.InUse.hasTag(repository, tag.Name)
		}
		expiry.judge(verdicts, c.Survey)
		for i, v := range verdicts {
			switch {
			case c.isThrowaway(v.Digest):
				verdicts[i].Goes, verdicts[i].Reason = true, "an interrupted run has begun to remove it"
			case listed[v.Tag]:
				verdicts[i].Goes, verdicts[i].Reason = false, "the keep list has this tag"
			case protected[v.Digest] != "":
				verdicts[i].Goes, verdicts[i].Reason = false, protected[v.Digest]
			}
		}
		return verdicts, protected, nil
	})
}

func (c *contents) isThrowaway(d digest.Digest) bool {
	n := c.Node(d)
	return n != nil && store.IsThrowaway(n.Manifest)
}

// dated returns a verdict for each chosen tag that has only its date filled in.
func (c *contents) dated(ctx context.Context, choose func(map[string]digest.Digest) []string) ([]Verdict, error) {
	targets := map[string]digest.Digest{}
	for _, tag := range c.userTags() {
		targets[tag.Name] = tag.Digest
	}
	chosen := choose(targets)
	slices.SortFunc(chosen, reference.CompareTags)
	return parallel.Map(ctx, chosen, func(ctx context.Context, tag string) (v Verdict, err error) {
		v = Verdict{Tag: tag, Digest: targets[tag]}
		if n := c.Node(v.Digest); n != nil {
			v.Created, err = c.View.Created(ctx, n.Manifest)
		}
		return v, err
	})
}

// group is the tags that are counted together. A bundle has several repositories, and each counts by itself.
type group struct{ repository, value string }

// judge applies the rules of age and number. Tags of the same date share their fate.
func (e Expiry) judge(verdicts []Verdict, survey *graph.Survey) {
	groups := map[group][]*Verdict{}
	for i := range verdicts {
		v := &verdicts[i]
		repository, tag := reference.SplitEntryName(v.Tag)
		g := group{repository: repository}
		if e.GroupBy != nil {
			match := e.GroupBy.FindStringSubmatch(tag)
			if match == nil {
				v.Reason = ReasonNoGroup
				continue
			}
			g.value = cmp.Or(match[1:]...) // of (a)-.*|(b)-.*, only one group matches
		}
		groups[g] = append(groups[g], v)
	}
	for g, members := range groups {
		slices.SortFunc(members, func(a, b *Verdict) int { return b.Created.Compare(a.Created) })
		newerTags, newerImages := 0, rankImages(members, survey)
		for i, v := range members {
			if i > 0 && !v.Created.Equal(members[i-1].Created) {
				newerTags = i
			}
			v.Goes, v.Reason = e.verdictOn(v.Created, rank{newerTags, newerImages[v.Digest]}, g)
		}
	}
}

// rankImages counts the newer images for each of the tags, which come newest first.
// A platform that has a tag of its own is no further image, and ranks with its index.
func rankImages(tags []*Verdict, survey *graph.Survey) map[digest.Digest]int {
	ranks, count, newer := map[digest.Digest]int{}, 0, 0
	isPlatform := map[digest.Digest]bool{}
	tags = slices.DeleteFunc(slices.Clone(tags), func(v *Verdict) bool { return v.Created.IsZero() })
	for _, v := range tags {
		maps.Copy(isPlatform, oci.DigestSet(survey.Node(v.Digest).Manifest.Children))
	}
	for i, v := range tags {
		if i > 0 && !v.Created.Equal(tags[i-1].Created) {
			newer = count
		}
		if _, isRanked := ranks[v.Digest]; !isRanked && !isPlatform[v.Digest] {
			count++
		}
		for _, desc := range append(slices.Clone(survey.Node(v.Digest).Manifest.Children), oci.Descriptor{Digest: v.Digest}) {
			if _, isRanked := ranks[desc.Digest]; !isRanked {
				ranks[desc.Digest] = newer
			}
		}
	}
	return ranks
}

// ReasonNoGroup is why a tag stays that GroupBy does not match.
const ReasonNoGroup = "it is in no group"

// rank counts what is newer than a tag.
type rank struct{ tags, images int }

func (e Expiry) verdictOn(created time.Time, newer rank, g group) (goes bool, reason string) {
	if created.IsZero() {
		return false, "its age is unknown"
	}
	var against []string
	for _, rule := range []struct {
		keep  *int
		newer int
		unit  string
	}{{e.Keep, newer.tags, ""}, {e.KeepImages, newer.images, " images"}} {
		if rule.keep == nil {
			continue
		}
		newest := fmt.Sprintf("among the newest %d%s", *rule.keep, rule.unit)
		if g.value != "" {
			newest += " of " + g.value
		}
		if rule.newer < *rule.keep {
			return false, "it is " + newest
		}
		against = append(against, "not "+newest)
	}
	if !e.Before.IsZero() {
		if !created.Before(e.Before) {
			return false, "it is not old enough"
		}
		against = slices.Insert(against, 0, "too old")
	}
	return true, "it is " + strings.Join(against, ", and ")
}

// inUse returns the manifests that the list names by digest, and the indexes above them.
func (c *contents) inUse(list KeepList) map[digest.Digest]string {
	protected, listedBy := map[digest.Digest]string{}, map[digest.Digest][]digest.Digest{}
	var used []digest.Digest
	for _, n := range c.Nodes {
		// A container runtime also names an image by the digest of its config.
		hasImageID := n.Manifest.IsImage() && list.hasDigest(n.Manifest.Config.Digest)
		if list.hasDigest(n.Digest) || hasImageID {
			protected[n.Digest], used = "the keep list has its digest", append(used, n.Digest)
		}
		for _, child := range n.Manifest.Children {
			listedBy[child.Digest] = append(listedBy[child.Digest], n.Digest)
			if c.Node(child.Digest) == nil && list.hasDigest(child.Digest) {
				used = append(used, child.Digest)
			}
		}
	}
	for i := 0; i < len(used); i++ {
		for _, index := range listedBy[used[i]] {
			if protected[index] == "" {
				protected[index], used = "the keep list has one of its platforms", append(used, index)
			}
		}
	}
	return protected
}
