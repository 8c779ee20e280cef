package removal

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/parallel"
	"github.com/affix-oci/affix/internal/reference"
)

// Expiry says which tags of a repository go. With both rules, a tag goes only if both agree.
type Expiry struct {
	// Choose picks the tags that the rules apply to.
	Choose func(tags []string) []string
	// Keep, if set, spares that many of the newest among them.
	Keep *int
	// Before, if set, spares the images that were built since then.
	Before time.Time
	InUse  KeepList
}

// PlanExpire works out which tags have expired, and what goes with them. The name of
// the repository is for the keep list, and is empty for a layout.
func PlanExpire(ctx context.Context, s Store, repository string, expiry Expiry) (*Plan, error) {
	if expiry.Keep == nil && expiry.Before.IsZero() {
		return nil, fault.Usage.Errorf("there is no rule for what has expired; give an age or a number to keep")
	}
	return planTags(ctx, s, expiry.InUse.manifestsIn(repository), func(ctx context.Context, c *contents) ([]Verdict, map[digest.Digest]string, error) {
		verdicts, err := c.dated(ctx, expiry.Choose)
		protected := c.inUse(expiry.InUse)
		listed := map[string]bool{}
		for _, tag := range c.userTags() {
			listed[tag.Name] = expiry.InUse.hasTag(repository, tag.Name)
		}
		expiry.judge(verdicts)
		for i, v := range verdicts {
			switch {
			case listed[v.Tag]:
				verdicts[i].Goes, verdicts[i].Reason = false, "the keep list has this tag"
			case protected[v.Digest] != "":
				verdicts[i].Goes, verdicts[i].Reason = false, protected[v.Digest]
			}
		}
		return verdicts, protected, err
	})
}

// dated returns a verdict for each chosen tag that has only its date filled in.
func (c *contents) dated(ctx context.Context, choose func([]string) []string) ([]Verdict, error) {
	var names []string
	targets := map[string]digest.Digest{}
	for _, tag := range c.userTags() {
		names, targets[tag.Name] = append(names, tag.Name), tag.Digest
	}
	chosen := slices.SortedFunc(slices.Values(choose(names)), reference.CompareTags)
	return parallel.Map(ctx, chosen, func(ctx context.Context, tag string) (v Verdict, err error) {
		v = Verdict{Tag: tag, Digest: targets[tag]}
		if n := c.Node(v.Digest); n != nil {
			v.Created, err = c.View.Created(ctx, n.Manifest)
		}
		return v, err
	})
}

// judge applies the rules of age and number. Tags of the same date share their fate.
func (e Expiry) judge(verdicts []Verdict) {
	var dates []time.Time
	for _, v := range verdicts {
		dates = append(dates, v.Created)
	}
	newestFirst := func(a, b time.Time) int { return b.Compare(a) }
	slices.SortFunc(dates, newestFirst)
	for i, v := range verdicts {
		newer, _ := slices.BinarySearchFunc(dates, v.Created, newestFirst)
		verdicts[i].Goes, verdicts[i].Reason = e.verdictOn(v.Created, newer)
	}
}

func (e Expiry) verdictOn(created time.Time, newer int) (goes bool, reason string) {
	switch {
	case created.IsZero():
		return false, "its age is unknown"
	case e.Keep != nil && newer < *e.Keep:
		return false, fmt.Sprintf("it is among the newest %d", *e.Keep)
	case !e.Before.IsZero() && !created.Before(e.Before):
		return false, "it is not old enough"
	case e.Keep == nil:
		return true, "it is too old"
	case e.Before.IsZero():
		return true, fmt.Sprintf("it is not among the newest %d", *e.Keep)
	}
	return true, fmt.Sprintf("it is too old, and not among the newest %d", *e.Keep)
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
