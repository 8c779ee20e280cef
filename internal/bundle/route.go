package bundle

import (
	"context"
	"errors"
	"fmt"
	"path"
	"path/filepath"
	"slices"
	"strings"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/attachment"
	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/mirror"
	"github.com/affix-oci/affix/internal/notice"
	"github.com/affix-oci/affix/internal/reference"
	"github.com/affix-oci/affix/internal/store"
	"github.com/affix-oci/affix/internal/store/layout"
)

// Destination is where repositories of a bundle go: one repository, perhaps with some tags, or a prefix for all.
type Destination struct {
	reference.Reference
	IsPrefix bool
}

// below returns the repository, or the layout, at a path below the prefix.
func (d Destination) below(name string) reference.Reference {
	ref := d.Reference
	ref.Tags = nil
	if ref.Layout != "" {
		ref.Layout = filepath.Join(ref.Layout, filepath.FromSlash(name))
	} else {
		ref.Repository = path.Join(ref.Repository, name)
	}
	return ref
}

// Routing says where the repositories of a bundle go, and what is taken from each.
type Routing struct {
	Destinations []Destination
	// KeepRegistry makes the source's host the first part of each path.
	KeepRegistry bool
	// Only, if set, is the one repository to take.
	Only  string
	Rules mirror.Rules
}

// pathOf returns the path that a repository of the bundle gets in a registry.
func (r Routing) pathOf(repository string) string {
	if r.KeepRegistry {
		return reference.AsPath(repository)
	}
	_, name, _ := strings.Cut(repository, "/")
	return name
}

// match returns the repositories whose path ends the name of d, and the prefix before that.
// If none does, an official image of Docker Hub goes by its name without library/, as people call it.
func (r Routing) match(d Destination, repositories []string) (matched []string, prefix Destination) {
	if matched, prefix = matchBy(r.pathOf, d, repositories); len(matched) > 0 {
		return matched, prefix
	}
	return matchBy(func(repository string) string { return strings.TrimPrefix(repository, reference.DockerHub+"/library/") }, d, repositories)
}

// matchBy lets the longest path win.
func matchBy(pathOf func(repository string) string, d Destination, repositories []string) (matched []string, prefix Destination) {
	prefix, longest := d, ""
	for _, repository := range repositories {
		name := pathOf(repository)
		before, ends := strings.CutSuffix("/"+d.Repository, "/"+name)
		if !ends || len(name) < len(longest) {
			continue
		}
		if len(name) > len(longest) {
			matched, longest, prefix.Repository = nil, name, strings.TrimPrefix(before, "/")
		}
		matched = append(matched, repository)
	}
	return matched, prefix
}

// Applies reports whether a layout is to be restored repository by repository. If not,
// all its tags go to the one repository that is named, as from a plain backup.
func (r Routing) Applies(l *layout.Layout) bool {
	if l.IsBundle() || r.KeepRegistry || len(r.Destinations) > 1 || r.Destinations[0].IsPrefix {
		return true
	}
	repositories, _ := l.Repositories() // an index that cannot be read fails either way
	if len(repositories) == 0 || r.Destinations[0].Layout != "" {
		return false
	}
	if len(repositories) > 1 {
		// A name like that of one repository asks for that one, and must not get the images of the others.
		return slices.ContainsFunc(repositories, func(name string) bool { return path.Base(name) == path.Base(r.Destinations[0].Repository) })
	}
	// A registry takes no whole name as a tag, so a layout of those has no other way.
	tags, _, _ := l.QuickTags(context.Background())
	return slices.ContainsFunc(tags, reference.StartsWithRegistry)
}

// Route works out which repository of l goes where. It writes nothing, and asks no registry.
// to opens the destinations.
func (r Routing) Route(ctx context.Context, l *layout.Layout, to mirror.Side) (*Restore, error) {
	repositories, err := l.Repositories()
	if err != nil {
		return nil, err
	}
	if len(repositories) == 0 {
		return nil, fault.Usage.Errorf("the layout does not say which repository it is from; name one repository to put it in, such as HOST/team/app")
	}
	if r.Only != "" {
		if !slices.Contains(repositories, r.Only) {
			return nil, fault.NotFound.Errorf("the bundle has no repository %s", r.Only)
		}
		repositories = []string{r.Only}
	}
	restore := &Restore{bundle: l, routing: r, to: to}
	for _, d := range r.Destinations {
		if err := restore.route(ctx, d, repositories); err != nil {
			return nil, err
		}
	}
	if err := restore.checkTags(); err != nil {
		return nil, err
	}
	if base := l.Base(); base != nil {
		notice.Infof(ctx, "this is a delta: it relies on %s, which must have been restored to the same place", base.Name)
	}
	strays, err := l.Strays()
	if len(strays) > 0 {
		notice.Warnf(ctx, "leaving out what has no repository in its name; affix copy can take it: %s", strings.Join(strays, ", "))
	}
	return restore, err
}

// Whole is the way from a plain backup, which is called name, to the one destination.
func (r Routing) Whole(ctx context.Context, l *layout.Layout, name string) (*Restore, error) {
	d := r.Destinations[0]
	for _, tag := range d.Tags {
		if _, err := l.Resolve(ctx, tag); err != nil {
			return nil, err
		}
	}
	WarnOfMerge(ctx, l, d.Reference)
	return &Restore{bundle: l, Pairs: []mirror.Pair{r.pair(l, reference.Reference{Layout: name}, d.below(""), d.Tags)}}, nil
}

// WarnOfMerge is for a layout to which Routing does not apply. It says so if images of several repositories go to one.
func WarnOfMerge(ctx context.Context, l *layout.Layout, target reference.Reference) {
	if repositories, _ := l.Repositories(); len(repositories) > 1 && target.Layout == "" {
		notice.Warnf(ctx, "the layout has images of %d repositories, and their tags all go to %s; write '%[2]s/*' to keep them apart", len(repositories), target.Path())
	}
}

// pair takes the given tags, or all.
func (r Routing) pair(from store.Store, source, target reference.Reference, tags []string) mirror.Pair {
	pair := mirror.Pair{From: from, Source: source, Target: target, Rules: r.Rules, OnlyNames: len(tags) > 0}
	for _, tag := range tags {
		pair.Names = append(pair.Names, mirror.Name{Tag: tag})
	}
	return pair
}

func (s *Restore) route(ctx context.Context, d Destination, repositories []string) error {
	if d.IsPrefix {
		s.prefixes = append(s.prefixes, d)
		for _, repository := range repositories {
			if _, err := s.addPair(ctx, repository, d.below(s.routing.pathOf(repository)), nil); err != nil {
				return err
			}
		}
		return nil
	}
	matched, prefix := s.routing.match(d, repositories)
	switch {
	case len(matched) > 0:
		s.prefixes = append(s.prefixes, prefix)
	case len(repositories) == 1:
		matched = repositories // which may be given any name
	case d.Layout != "":
		return fault.Usage.Errorf("the bundle holds several repositories; write '%s/*' for a layout of each", d.Layout)
	default:
		return fault.NotFound.Errorf("no repository of the bundle has the path %s; write '%s/*' to put all of them below it, or choose one of:\n  %s",
			d.Repository, d.Path(), strings.Join(s.paths(repositories), "\n  "))
	}
	missing := slices.Clone(d.Tags)
	for _, repository := range matched {
		images, err := s.addPair(ctx, repository, d.below(""), d.Tags)
		if err != nil {
			return err
		}
		missing = slices.DeleteFunc(missing, func(tag string) bool {
			return slices.ContainsFunc(images, func(image layout.Image) bool { return image.Tag == tag })
		})
	}
	if len(missing) > 0 {
		return fault.NotFound.Errorf("the bundle has no tag %s in %s", strings.Join(missing, ", "), strings.Join(matched, " or "))
	}
	return nil
}

func (s *Restore) paths(repositories []string) (paths []string) {
	const most = 20
	for _, repository := range repositories[:min(most, len(repositories))] {
		paths = append(paths, s.routing.pathOf(repository))
	}
	if len(repositories) > most {
		paths = append(paths, fmt.Sprintf("and %d more", len(repositories)-most))
	}
	return paths
}

// addPair adds a repository with the given tags, or all, and returns the images that this takes.
func (s *Restore) addPair(ctx context.Context, repository string, target reference.Reference, tags []string) ([]layout.Image, error) {
	images, err := s.bundle.Images(repository)
	if err != nil {
		return nil, err
	}
	host, name, _ := strings.Cut(repository, "/")
	images = slices.DeleteFunc(images, func(image layout.Image) bool {
		return !slices.Contains(tags, image.Tag) && (len(tags) > 0 || attachment.IsDigestTag(image.Tag))
	})
	// Another repository with the same path may have the other tags.
	present := slices.DeleteFunc(slices.Clone(tags), func(tag string) bool {
		return !slices.ContainsFunc(images, func(image layout.Image) bool { return image.Tag == tag })
	})
	pair := s.routing.pair(s.source(repository), reference.Reference{Registry: host, Repository: name}, target, present)
	images = s.routing.filter(ctx, repository, images)
	if len(pair.Platforms) > 0 && slices.ContainsFunc(images, func(image layout.Image) bool { return image.Tag == "" }) {
		return nil, fault.Usage.Errorf("%s has an image that is named by its digest, which --platform would change; restore that repository without --platform", repository)
	}
	pair.Names = append(pair.Names, s.pinned(ctx, repository, images)...)
	if len(tags) == 0 || len(images) > 0 {
		s.Pairs, s.images = append(s.Pairs, pair), append(s.images, images)
	}
	return images, nil
}

// pinned returns the digests to ask for. By name, an image has a result of its own, and fails the run if a gate refuses it.
func (s *Restore) pinned(ctx context.Context, repository string, images []layout.Image) (names []mirror.Name) {
	rules, isTaken := s.routing.Rules, map[digest.Digest]bool{}
	for _, image := range images {
		if image.IsPinned && len(rules.Platforms) > 0 {
			if m, err := s.bundle.Manifest(ctx, string(image.Digest)); err == nil && m.IsIndex() { // else the restore says what is wrong
				warnOfNewDigest(ctx, repository, image.Digest)
			}
			continue
		}
		// The digest of TAG@DIGEST comes with its tag, unless that may be kept, or is to get a second one.
		needsOwnTurn := image.Tag == "" || (image.IsPinned && (rules.NoClobber || rules.TagPinned))
		if needsOwnTurn && !isTaken[image.Digest] {
			names, isTaken[image.Digest] = append(names, mirror.Name{Digest: image.Digest}), true
		}
	}
	return names
}

// filter returns the images that pass the filters for tags. One that has only a digest passes unless the filters choose some tags.
func (r Routing) filter(ctx context.Context, repository string, images []layout.Image) []layout.Image {
	var tags []string
	for _, image := range images {
		tags = append(tags, image.Tag)
	}
	isChosen := map[string]bool{}
	for _, tag := range r.Rules.Apply(tags) {
		isChosen[tag] = true
	}
	choosing := r.Rules.Filter
	choosing.Exclude = nil
	return slices.DeleteFunc(images, func(image layout.Image) bool {
		if image.Tag != "" {
			return !isChosen[image.Tag]
		}
		isLeftOut := !choosing.IsZero() && !r.Rules.TagPinned
		if isLeftOut {
			notice.Infof(ctx, "leaving out %s@%s, which has no tag for the filters to choose; --tag-pinned takes it", repository, image.Digest)
		}
		return isLeftOut
	})
}

// checkTags fails if two repositories have a tag that would land in the same place.
func (s *Restore) checkTags() error {
	var clashes []error
	sources := map[string]string{}
	for i, pair := range s.Pairs {
		for _, image := range s.images[i] {
			name := mirror.Name{Tag: image.Tag}
			target, source := name.In(pair.Target.Path()), name.In(pair.Source.Path())
			if other, taken := sources[target]; taken && other != source && image.Tag != "" {
				clashes = append(clashes, fmt.Errorf("  %s and %s would both become %s", other, source, target))
			}
			sources[target] = source
		}
	}
	if len(clashes) == 0 {
		return nil
	}
	return fault.Usage.Errorf("nothing was written, since tags would overwrite each other; restore --keep-registry keeps them apart:\n%w", errors.Join(clashes...))
}
