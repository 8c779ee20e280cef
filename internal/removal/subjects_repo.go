package removal

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/opencontainers/go-digest"
	"github.com/sirupsen/logrus"

	"github.com/affix-oci/affix/internal/attachment"
	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/graph"
	"github.com/affix-oci/affix/internal/parallel"
	"github.com/affix-oci/affix/internal/removal/held"
	"github.com/affix-oci/affix/internal/store"
)

// Home is another repository that subjects live in.
type Home struct {
	Name  string
	Store store.TagReader
}

// fate is what is known of a subject that the store itself does not have.
type fate int

const (
	isGone fate = iota
	livesElsewhere
	notAskedAbout // it is marked as living in a repository that the user has not named
)

// fatesOf looks for the absent subjects in the homes.
func fatesOf(ctx context.Context, v *graph.Survey, homes []Home) (map[digest.Digest]fate, error) {
	marks := store.MarksIn(v.Tags)
	for _, home := range homes {
		if err := home.confirm(ctx, v, marks); err != nil {
			return nil, fmt.Errorf("the repository of subjects %s: %w", home.Name, err)
		}
	}
	fates, unnamed := map[digest.Digest]fate{}, map[string]bool{}
	var asked []digest.Digest
	for _, subject := range v.Absent {
		for _, mark := range marks.Of(subject.Digest) {
			if !slices.ContainsFunc(homes, func(home Home) bool { return attachment.MarkTag(subject.Digest, home.Name) == mark.Name }) {
				fates[subject.Digest] = notAskedAbout
				if n := v.Node(mark.Digest); n != nil {
					unnamed[n.Annotations[attachment.AnnotationSubjectsRepo]] = true
				}
			}
		}
		if fates[subject.Digest] != notAskedAbout {
			asked = append(asked, subject.Digest)
		}
	}
	if len(unnamed) > 0 {
		logrus.Infof("what is attached to subjects in %s stays; to prune it, name where they live with --subjects-repo",
			strings.Join(slices.Sorted(maps.Keys(unnamed)), ", "))
	}
	for _, home := range homes {
		there, err := parallel.Map(ctx, asked, func(ctx context.Context, d digest.Digest) (bool, error) { return exists(ctx, home.Store, string(d)) })
		if err != nil {
			return nil, fmt.Errorf("look for the subjects in %s: %w", home.Name, err)
		}
		for i, d := range asked {
			if there[i] {
				fates[d] = livesElsewhere
			}
		}
	}
	return fates, nil
}

// confirm fails for a name that may be mistyped, or hidden from us: every subject would seem gone there.
func (h Home) confirm(ctx context.Context, v *graph.Survey, marks store.Marks) error {
	tags, err := h.Store.Tags(ctx, "")
	isMarked := func(subject *graph.Node) bool {
		return slices.ContainsFunc(marks.Of(subject.Digest), func(mark store.Tag) bool { return mark.Name == attachment.MarkTag(subject.Digest, h.Name) })
	}
	if err == nil && len(tags) == 0 && !slices.ContainsFunc(v.Absent, isMarked) {
		return fault.NotFound.Errorf("it has no tags, and nothing here was attached to it")
	}
	return err
}

// dropMarks has the marks of a subject go, after all that was attached to it.
func (p *Plan) dropMarks(ctx context.Context, s Store, holders *held.Holders, marks []store.Tag) error {
	const last = 1 << 30
	for _, mark := range marks {
		if mark.Role != attachment.RoleMark || holders.Why(mark.Digest, held.Going{}) != "" {
			continue
		}
		m, err := s.Manifest(ctx, string(mark.Digest))
		if err != nil {
			return fmt.Errorf("tag %s: %w", mark.Name, err)
		}
		if attachment.IsMark(m) {
			p.Removals = append(p.Removals, Removal{
				Attachment: graph.Attachment{Node: graph.NodeOf(m)}, Reason: "it marks a subject that has nothing left here",
				Tags: []string{mark.Name}, height: last,
			})
		}
	}
	return nil
}
