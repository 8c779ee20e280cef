package mirror

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"

	"github.com/affix-oci/affix/internal/attachment"
	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/transfer"
)

// tagOwners settles which of the pairs with one target gets a tag. It is safe for concurrent use.
type tagOwners struct {
	pairs int
	mu    sync.Mutex
	// first holds, for each tag, the first root that is to have it. Its digest is empty if that root has failed.
	first map[string]Result
	// unread names a source that has failed as a whole, and so may have any tag.
	unread string
	// earlier holds the copiers of the pairs that have had their turn.
	earlier []*transfer.Copier
}

// inTurn orders the pairs of one target, of which the first gets a tag that several have.
// The last pair that may move tags has the last word, and else the first that may not.
func inTurn(pairs []*outcome) (ordered []*outcome) {
	for _, o := range pairs {
		if o.NoClobber {
			ordered = append(ordered, o)
		} else {
			ordered = slices.Insert(ordered, 0, o)
		}
	}
	return ordered
}

// claim returns the root that has the tag, which is the given one if it is the first.
func (o *tagOwners) claim(root Result) Result {
	o.mu.Lock()
	defer o.mu.Unlock()
	owner, claimed := o.first[root.Tag]
	switch role, _ := attachment.RoleByName(root.Tag); {
	case root.Tag == "", role == attachment.RoleAttachment, role == attachment.RoleListing:
	case claimed:
		return owner
	case o.unread != "":
		return Result{Source: o.unread}
	default:
		o.first[root.Tag] = root
	}
	return root
}

// hasAttachment reports whether an earlier pair has an attachment under this tag.
func (o *tagOwners) hasAttachment(tag string) bool {
	return slices.ContainsFunc(o.earlier, func(c *transfer.Copier) bool { return c.Followed(tag) })
}

// checkOwner fails if the tag of a root is another pair's. Without that, each run would move the tag to and fro.
func (p *pairRun) checkOwner(ctx context.Context, root transfer.Root) error {
	own := p.result(root)
	if p.DryRun && p.isChained {
		return nil // its source is not yet what the real run would read
	}
	if own.Tag == "" || p.NoClobber && (!p.DryRun || p.owners.pairs == 1) {
		return nil // the target shows what earlier pairs have set
	}
	if p.NoClobber {
		if current, err := transfer.TaggedNow(ctx, p.outage.to, own.Tag); current != "" || err != nil {
			return err
		}
	}
	switch owner := p.owners.claim(own); {
	case owner.Digest == own.Digest, owner.Digest == "" && p.NoClobber:
		return nil
	case p.NoClobber:
		return errKept
	case owner.Digest != "":
		return fault.Usage.Errorf("conflict: two digests are meant for the tag %s: %s@%s, which gets it, and %s@%s",
			own.Tag, owner.Source, owner.Digest, own.Source, own.Digest)
	default:
		if current, err := transfer.TaggedNow(ctx, p.outage.to, own.Tag); current == "" || current == own.Digest {
			return err
		}
		return fmt.Errorf("the tag is not moved, since it may belong to %s, which has failed", owner.Source)
	}
}

// errKept is what a dry run foresees for a tag that an earlier pair would have set.
var errKept = errors.New("the tag is kept")
