package removal

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/attachment"
	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/graph"
	"github.com/affix-oci/affix/internal/notice"
	"github.com/affix-oci/affix/internal/parallel"
	"github.com/affix-oci/affix/internal/removal/held"
	"github.com/affix-oci/affix/internal/store"
)

// SubjectsRepo is another repository that the subjects of a referrers repository are in.
type SubjectsRepo struct {
	Name  string
	Store store.TagReader
	// ReferrersRepo is the name of the repository that is being pruned.
	ReferrersRepo string
}

// whereabouts is what is known of a subject that the store itself does not have.
type whereabouts int

const (
	isGone whereabouts = iota
	isInSubjectsRepo
	// notLookedFor is a subject that may be in a repository which the user has not named.
	notLookedFor
)

// locateSubjects looks for the absent subjects in the repositories.
func locateSubjects(ctx context.Context, v *graph.Survey, repos []SubjectsRepo) (map[digest.Digest]whereabouts, error) {
	marks := store.MarksIn(v.Tags)
	for _, repo := range repos {
		if err := repo.confirm(ctx, v, marks); err != nil {
			return nil, fmt.Errorf("the repository of subjects %s: %w", repo.Name, err)
		}
	}
	found, unnamed := map[digest.Digest]whereabouts{}, map[string]bool{}
	var asked []digest.Digest
	for _, subject := range v.Absent {
		names := unnamedRepos(v, subject.Digest, marks.Of(subject.Digest), repos)
		if len(names) == 0 {
			asked = append(asked, subject.Digest)
		}
		for _, name := range names {
			found[subject.Digest], unnamed[name] = notLookedFor, true
		}
	}
	if len(unnamed) > 0 {
		notice.Infof(ctx, "what is attached to subjects in %s stays. To prune it, name every repository that uses these attachments with --subjects-repo. "+
			"If this repository is a mirror, name the mirror of the images, and not their origin", strings.Join(slices.Sorted(maps.Keys(unnamed)), ", "))
	}
	there, err := findSubjects(ctx, repos, asked)
	for d := range there {
		found[d] = isInSubjectsRepo
	}
	return found, err
}

// findSubjects returns those of the subjects that one of the repositories has.
func findSubjects(ctx context.Context, repos []SubjectsRepo, subjects []digest.Digest) (map[digest.Digest]bool, error) {
	found := map[digest.Digest]bool{}
	for _, repo := range repos {
		there, err := parallel.Map(ctx, subjects, func(ctx context.Context, d digest.Digest) (bool, error) {
			return store.Exists(ctx, repo.Store, string(d))
		})
		if err != nil {
			return nil, fmt.Errorf("look for the subjects in %s: %w", repo.Name, err)
		}
		for i, d := range subjects {
			if there[i] {
				found[d] = true
			}
		}
	}
	return found, nil
}

// unnamedRepos returns the repositories that a subject may be in, by its marks, and that are not among repos.
func unnamedRepos(v *graph.Survey, subject digest.Digest, marks []store.Tag, repos []SubjectsRepo) (names []string) {
	isMarked := func(repo SubjectsRepo) bool {
		return slices.ContainsFunc(marks, func(mark store.Tag) bool { return mark.Name == attachment.MarkTag(subject, repo.Name) })
	}
	for _, mark := range marks {
		var annotations map[string]string
		if n := v.Node(mark.Digest); n != nil {
			annotations = n.Annotations
		}
		name, writtenIn := cmp.Or(annotations[attachment.AnnotationSubjectsRepo], "another repository"), annotations[attachment.AnnotationReferrersRepo]
		// A mirror's copy of a mark names the origin. The images that need the attachments are in a repository that no mark names.
		if len(repos) > 0 && writtenIn != "" && writtenIn != repos[0].ReferrersRepo {
			if !slices.ContainsFunc(repos, func(repo SubjectsRepo) bool { return !isMarked(repo) }) {
				names = append(names, "a mirror of "+name)
			}
		} else if !slices.ContainsFunc(repos, func(repo SubjectsRepo) bool { return mark.Name == attachment.MarkTag(subject, repo.Name) }) {
			names = append(names, name)
		}
	}
	return names
}

// confirm fails for a name that may be mistyped, or hidden from us: every subject would seem gone there.
func (r SubjectsRepo) confirm(ctx context.Context, v *graph.Survey, marks store.Marks) error {
	tags, err := r.Store.Tags(ctx, "")
	isMarked := func(subject *graph.Node) bool {
		return slices.ContainsFunc(marks.Of(subject.Digest), func(mark store.Tag) bool { return mark.Name == attachment.MarkTag(subject.Digest, r.Name) })
	}
	if err == nil && len(tags) == 0 && !slices.ContainsFunc(v.Absent, isMarked) {
		return fault.NotFound.Errorf("it has no tags, and nothing here was attached to it")
	}
	return err
}

// dropMarks has the marks of a subject go, after all that was attached to it.
func (p *Plan) dropMarks(ctx context.Context, s Store, holders *held.Holders, subject digest.Digest, marks []store.Tag) error {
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
				Tags: []string{mark.Name}, isMark: true, orphanOf: subject,
			})
		}
	}
	return nil
}
