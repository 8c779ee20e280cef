package graph

import (
	"context"
	"sync"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/parallel"
)

// scout runs ahead of a walk and asks the questions that it is going to ask. It
// lists what is attached to a manifest while that is still being read, and no
// branch waits for another. So a level costs one round trip.
type scout struct {
	*lookup
	mu   sync.Mutex
	seen map[digest.Digest]bool
	add  func(parallel.Job)
}

// trail is how a scout came to a manifest.
type trail struct {
	depth, steps int
	// sound waits until the link that led here has been followed, and says whether it held.
	sound func(context.Context) (bool, error)
}

func (s *scout) run(ctx context.Context, roots []*Node) error {
	return parallel.Crawl(ctx, func(add func(parallel.Job)) {
		s.add = add
		always := func(context.Context) (bool, error) { return true, nil }
		for _, root := range roots {
			add(func(context.Context) error {
				if fresh, err := s.claim(root.Digest); !fresh {
					return err
				}
				s.visitAttachments(root.Digest, trail{sound: always}, always)
				return s.visitChildren(root.Manifest, trail{sound: always})
			})
		}
	})
}

func (s *scout) claim(d digest.Digest) (fresh bool, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.seen[d] {
		return false, nil
	}
	if s.seen[d] = true; len(s.seen) > maxNodes {
		return false, errTooLarge
	}
	return true, nil
}

func (s *scout) visitChildren(m *oci.Manifest, at trail) error {
	if !s.follow.children {
		return nil
	}
	return s.visit(linksTo(m.Children, toChild, m.Digest, at.depth), at)
}

func (s *scout) visit(links []link, from trail) error {
	for _, to := range links {
		if from.steps > maxDepth || s.follow.isFinished(to) {
			continue
		}
		fresh, err := s.claim(to.Digest)
		if err != nil {
			return err
		}
		if !fresh {
			continue
		}
		at := trail{depth: from.depth, steps: from.steps + 1}
		if to.kind != toChild {
			at.depth++
		}
		at.sound = func(ctx context.Context) (bool, error) {
			m, err := s.resolve(ctx, to)
			return m != nil && (to.kind != toReferrer || m.RefersTo(to.from)), err
		}
		s.add(func(ctx context.Context) error {
			m, err := s.resolve(ctx, to)
			if m == nil {
				return err
			}
			return s.visitChildren(m, at)
		})
		if oci.Verifiable(to.Digest) == nil {
			s.visitAttachments(to.Digest, at, from.sound)
		}
	}
	return nil
}

// visitAttachments goes on only if the link before the last has held, so that a false list leads nowhere.
func (s *scout) visitAttachments(d digest.Digest, at trail, proceed func(context.Context) (bool, error)) {
	if !s.follow.attachmentsAt(at.depth) {
		return
	}
	for _, list := range []func(context.Context, digest.Digest, int) ([]link, error){s.referrersOf, s.cosignOf} {
		s.add(func(ctx context.Context) error {
			links, err := list(ctx, d, at.depth)
			if err != nil || len(links) == 0 {
				return err
			}
			if ok, err := proceed(ctx); !ok {
				return err
			}
			return s.visit(links, at)
		})
	}
}
