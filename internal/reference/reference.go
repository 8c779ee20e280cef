// Package reference reads the ways people name things in registries and layouts.
package reference

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/opencontainers/go-digest"
	ocispec "github.com/opencontainers/image-spec/specs-go/v1"
	"oras.land/oras-go/v2/registry"

	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/notice"
	"github.com/affix-oci/affix/internal/oci"
)

// ErrLooksLikeLayout reports a path where a registry reference was expected.
var ErrLooksLikeLayout = fault.Usage.Errorf("this is a path, not a registry reference")

// ErrWholeName reports a name with a tag or digest in it, such as docker save writes, where a registry needs a tag.
var ErrWholeName = fault.Usage.Errorf("it is a whole name, and a registry takes only a tag")

// ErrNoRegistry reports a reference that does not start with a registry.
var ErrNoRegistry = fault.Usage.Errorf("the registry or the repository is missing")

var (
	startsLikeDigest = regexp.MustCompile(`^@sha\d+:`)
	archiveName      = regexp.MustCompile(`(?i)\.(tar(\.gz|\.zstd?)?|tgz|tzst)$`)
)

// Reference names a store and perhaps something in it.
type Reference struct {
	Layout     string // the layout's path; empty for a registry
	Registry   string
	Repository string
	PlainHTTP  bool // it was written with http://

	Tags   []string
	Digest digest.Digest
	// IgnoredTag is the tag of tag@digest, where the digest decides.
	IgnoredTag string
	// FoundIn, if set, returns the path of the other repository that a digest was found in, as with
	// --referrers-repo.
	FoundIn func(digest.Digest) (path string, ok bool)
	// Within is the repository that the name is in, where a layout holds several: ghcr.io/team/web.
	Within string
	// tagIsName is set if the layout's path came from a flag. The tag may then be a full image name.
	tagIsName bool
	// remarks say how the text was read, where that may surprise.
	remarks []notice.Notice
}

// Remark adds a notice for Tell.
func (r *Reference) Remark(level notice.Level, format string, args ...any) {
	r.remarks = append(slices.Clip(r.remarks), notice.Notice{Level: level, Message: fmt.Sprintf(format, args...)})
}

// Tell emits the remarks. That is left to whoever uses the reference, since a text is often read only to try it.
func (r Reference) Tell(ctx context.Context) {
	for _, remark := range r.remarks {
		notice.Emit(ctx, remark)
	}
}

// Path names the store.
func (r Reference) Path() string {
	if r.Layout != "" {
		return r.Layout
	}
	return r.Registry + "/" + r.Repository
}

// Name is the digest or the first tag, or empty.
func (r Reference) Name() string {
	if len(r.Tags) > 0 {
		return r.Tags[0]
	}
	return string(r.Digest)
}

// At names the content d in this store.
func (r Reference) At(d digest.Digest) string {
	if r.FoundIn != nil {
		if path, ok := r.FoundIn(d); ok {
			return path + "@" + string(d)
		}
	}
	return r.Path() + "@" + string(d)
}

func (r Reference) String() string {
	switch {
	case r.tagIsName:
		return cmp.Or(r.Name(), r.Within)
	case r.Digest != "" && r.IgnoredTag != "":
		return r.Path() + ":" + r.IgnoredTag + "@" + string(r.Digest)
	case r.Digest != "":
		return r.At(r.Digest)
	case len(r.Tags) > 0:
		return r.Path() + ":" + r.Tags[0]
	}
	return r.Path()
}

// CheckTags fails if the store cannot hold one of the tags.
func (r Reference) CheckTags(tags []string) error {
	for _, tag := range tags {
		_, isDigest := oci.AsDigest(tag)
		if r.Layout != "" && tag != "" && !isDigest {
			continue
		}
		if isDigest {
			return fault.Usage.Errorf("%q is a digest, not a tag; a digest follows @", tag)
		}
		if strings.ContainsAny(tag, ":@") {
			return fmt.Errorf("invalid tag %q: %w", tag, ErrWholeName)
		}
		if (registry.Reference{Reference: tag}).ValidateReferenceAsTag() != nil {
			return fault.Usage.Errorf("invalid tag %q: use up to 128 letters, digits, '_', '.' and '-', not starting with '.' or '-'", tag)
		}
	}
	return nil
}

// Names returns the tag or digest in each text, which may be a whole reference to this repository.
func (r Reference) Names(texts []string) ([]string, error) {
	names := make([]string, len(texts))
	for i, text := range texts {
		names[i] = text
		if r.Layout == "" && strings.Contains(text, "/") {
			other, err := ParseRegistry(text)
			if err != nil || other.Path() != r.Path() || other.Name() == "" {
				return nil, fault.Usage.Errorf("%q names no tag or digest in %s", text, r.Path())
			}
			names[i] = other.Name()
		} else if d, ok := oci.AsDigest(text[strings.LastIndexByte(text, '@')+1:]); ok {
			names[i] = string(d)
		} else if err := r.CheckTags([]string{text}); err != nil {
			return nil, err
		}
	}
	return names, nil
}

// NewTags is Names for tags that are to be set.
func (r Reference) NewTags(texts []string) ([]string, error) {
	tags, err := r.Names(texts)
	if err != nil {
		return nil, err
	}
	return tags, r.CheckTags(tags)
}

// ParseHost reads registry[/path], with or without a scheme.
func ParseHost(text string) (Reference, error) {
	var ref Reference
	rest := strings.TrimSpace(text)
	if scheme, after, found := strings.Cut(rest, "://"); found {
		switch strings.ToLower(scheme) {
		case "http":
			ref.PlainHTTP = true
		case "https", "oci", "docker":
		default:
			return ref, fault.Usage.Errorf("a reference cannot start with %q", scheme+"://")
		}
		rest = after
	}
	ref.Registry, ref.Repository, _ = strings.Cut(strings.TrimRight(rest, "/"), "/")
	if strings.Contains(ref.Registry, "@") {
		return Reference{}, fault.Usage.Errorf("a reference must start with a registry, and must not contain credentials")
	}
	if (registry.Reference{Registry: ref.Registry}).ValidateRegistry() != nil {
		return ref, fault.Usage.Errorf("%q does not start with a valid registry, such as registry.example.com or localhost:5000", text)
	}
	return ref, nil
}

// ParseRegistry reads registry/repository[:tag[,tag...]][@digest].
func ParseRegistry(text string) (Reference, error) {
	ref, err := parseRegistry(text)
	if err != nil {
		err = InvalidError{err, text}
	}
	return ref, err
}

func parseRegistry(text string) (Reference, error) {
	if transport, _, found := splitTransport(text); found {
		return Reference{}, fault.Usage.Errorf("a reference cannot start with %q", transport+":")
	}
	if LooksLikePath(text) {
		return Reference{}, fault.Usage.Errorf("%q: %w", text, ErrLooksLikeLayout)
	}
	if !strings.Contains(text, "/") && !hasUserInfo(text) {
		return Reference{}, fault.Usage.Errorf("%q: %w", text, ErrNoRegistry)
	}
	ref, err := ParseHost(text)
	if err != nil {
		return ref, err
	}
	rest, digestText, hasDigest := strings.Cut(ref.Repository, "@")
	repository, tags, _ := strings.Cut(rest, ":")
	if repository == "" {
		return ref, fault.Usage.Errorf("%q: %w", text, ErrNoRegistry)
	}
	ref.Repository = strings.ToLower(repository)
	if (registry.Reference{Repository: ref.Repository}).ValidateRepository() != nil {
		return ref, fault.Usage.Errorf("invalid repository %q: use letters and digits, joined by '.', '_', '-' or '/'", repository)
	}
	if err := ref.setName(tags, digestText, hasDigest); err != nil {
		return ref, err
	}
	if ref.Repository != repository {
		ref.Remark(notice.Info, "repository names are lower case; using %s", ref.Path())
	}
	return ref, nil
}

// ParseLayout reads path[:tag[,tag...]][@digest].
func ParseLayout(text string) (Reference, error) {
	path, tags, digestText, hasDigest := splitLayout(text)
	if path == "" {
		return Reference{}, fault.Usage.Errorf("%q: the path of the layout is missing", text)
	}
	// Such a name would become a folder, or not be found.
	if transport, _, found := splitTransport(path); found && transport != "dir" && !exists(path) {
		return Reference{}, InvalidError{fault.Usage.Errorf("the path of a layout cannot start with %q", transport+":"), text}
	}
	ref := Reference{Layout: path}
	err := ref.setName(tags, digestText, hasDigest)
	return ref, err
}

// InLayout reads name as a digest or as tags of the layout at path.
func InLayout(path, name string) (Reference, error) {
	ref := Reference{Layout: path, tagIsName: true}
	if d, ok := oci.AsDigest(name[strings.LastIndexByte(name, '@')+1:]); ok {
		ref.Digest = d
		return ref, nil
	}
	err := ref.setName(name, "", false)
	return ref, err
}

func (r *Reference) setName(tags, digestText string, hasDigest bool) (err error) {
	if hasDigest {
		if r.Digest, err = digest.Parse(digestText); err != nil {
			return fault.Usage.Errorf("invalid digest %q: it should be sha256: and 64 lower-case hex digits", digestText)
		}
		r.IgnoredTag = tags
		return nil
	}
	r.Tags = strings.FieldsFunc(tags, func(c rune) bool { return c == ',' })
	if tags != "" && len(r.Tags) <= strings.Count(tags, ",") {
		r.Remark(notice.Warning, "%q has an empty tag, which is left out", tags)
	}
	return r.CheckTags(r.Tags)
}

func splitLayout(text string) (path, tags, digestText string, hasDigest bool) {
	path = text
	if at := strings.LastIndexByte(text, '@'); at >= 0 && startsLikeDigest.MatchString(text[at:]) && !strings.ContainsAny(text[at:], `/\`) {
		path, digestText, hasDigest = text[:at], text[at+1:], true
	}
	if colon := strings.LastIndexByte(path, ':'); colon >= 0 && (colon != 1 || !HasDrive(path)) && !isLayout(path) {
		path, tags = path[:colon], path[colon+1:]
	}
	return path, tags, digestText, hasDigest
}

// HasDrive reports whether path starts like C:\ or C:/.
func HasDrive(path string) bool {
	return len(path) > 2 && 'a' <= path[0]|0x20 && path[0]|0x20 <= 'z' && path[1] == ':' && (path[2] == '\\' || path[2] == '/')
}

// LooksLikePath reports whether text is a path, a layout or the name of an archive, and so no registry.
func LooksLikePath(text string) bool {
	if strings.HasPrefix(text, ".") || strings.HasPrefix(text, "/") || HasDrive(text) {
		return true
	}
	// A local folder that is named like a registry must not hide that registry.
	if host, _, found := strings.Cut(text, "/"); found && (strings.ContainsAny(host, ".:") || host == "localhost") {
		return false
	}
	path, _, _, _ := splitLayout(text)
	return isLayout(path) || archiveName.MatchString(path)
}

func exists(path string) bool {
	_, err := os.Stat(path)
	return err == nil
}

func isLayout(path string) bool {
	_, err := os.Stat(filepath.Join(path, ocispec.ImageLayoutFile))
	return path != "" && err == nil
}

// hasUserInfo distinguishes user:password@host, which must not be echoed, from name@digest.
func hasUserInfo(text string) bool {
	return strings.Contains(text, "@") && !startsLikeDigest.MatchString(text[strings.LastIndexByte(text, '@'):])
}
