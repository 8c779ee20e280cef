//go:build unix

package e2e

import (
	"archive/tar"
	"bytes"
	"compress/gzip"
	"encoding/json"
	"errors"
	"io"
	"io/fs"
	"maps"
	"net/http"
	"net/http/httptest"
	"os"
	"path"
	"regexp"
	"slices"
	"strings"

	"github.com/opencontainers/go-digest"
	ocispec "github.com/opencontainers/image-spec/specs-go/v1"
)

// This file reads what a target holds, over plain HTTP or from plain files.

// fact is one thing that is true of a target. The repository of a plain layout is "".
type fact struct{ repo, kind, name, value string }

const (
	tagFact      = "tag"      // a name and its digest
	manifestFact = "manifest" // a digest
	blobFact     = "blob"     // a digest, which some manifest uses
	listedFact   = "listed"   // a referrer and its subject
	damageFact   = "damage"   // what is missing or corrupt, and how
)

// bookkeeping stands for the digest of a listing or a mark, which differs from run to run.
const bookkeeping = "(bookkeeping)"

func (f fact) String() string {
	return strings.TrimSpace(strings.Join([]string{f.repo, f.kind, f.name, f.value}, " "))
}

type facts map[fact]bool

func (c facts) without(other facts) facts {
	rest := maps.Clone(c)
	maps.DeleteFunc(rest, func(f fact, _ bool) bool { return other[f] })
	return rest
}

func (c facts) ofKind(kind string) facts {
	rest := maps.Clone(c)
	maps.DeleteFunc(rest, func(f fact, _ bool) bool { return f.kind != kind })
	return rest
}

// tag returns the digest of a tag, or "".
func (c facts) tag(repo, name string) string {
	for f := range c {
		if f.kind == tagFact && f.repo == repo && f.name == name {
			return f.value
		}
	}
	return ""
}

func (c facts) String() string {
	var lines []string
	for f := range c {
		lines = append(lines, "\n\t"+f.String())
	}
	slices.Sort(lines)
	return strings.Join(lines, "")
}

// document has the fields of every kind of manifest that lead on.
type document struct {
	Config, Subject          *ocispec.Descriptor
	Layers, Blobs, Manifests []ocispec.Descriptor
}

func (d document) blobs() []ocispec.Descriptor {
	blobs := slices.Concat(d.Layers, d.Blobs)
	if d.Config != nil {
		blobs = append(blobs, *d.Config)
	}
	return blobs
}

func parseDocument(data []byte) (d document, ok bool) {
	ok = json.Unmarshal(data, &d) == nil
	return d, ok
}

var (
	listingTag = regexp.MustCompile(`^sha256-[0-9a-f]{64}$`)
	// markSuffix depends on the name of a registry, and so on its port.
	markSuffix = regexp.MustCompile(`\.[0-9a-f]{12}\.apart\b`)
)

// survey gathers the facts of one repository.
type survey struct {
	found facts
	repo  string
	// pieces tells a user's tag from a listing or a mark that is named alike.
	pieces map[digest.Digest]*piece
	// manifest returns nil for one that is not there.
	manifest  func(digest.Digest) []byte
	hasBlob   func(digest.Digest) bool
	referrers func(subject digest.Digest) []ocispec.Descriptor
}

func (s survey) add(kind, name, value string) { s.found[fact{s.repo, kind, name, value}] = true }

func (s survey) tag(name string, d digest.Digest) {
	switch {
	case s.pieces[d] == nil && listingTag.MatchString(name):
		s.add(tagFact, name, bookkeeping)
	case s.pieces[d] == nil && markSuffix.MatchString(name):
		s.add(tagFact, markSuffix.ReplaceAllString(name, ".apart"), bookkeeping)
	default:
		s.add(tagFact, name, string(d))
		s.require(d, "the tag "+name)
	}
}

func (s survey) require(d digest.Digest, by string) {
	if !s.visit(d) {
		s.add(damageFact, string(d), "is missing for "+by)
	}
}

// visit reports whether a manifest is there.
func (s survey) visit(d digest.Digest) bool {
	if s.found[fact{s.repo, manifestFact, string(d), ""}] {
		return true
	}
	doc, ok := parseDocument(s.manifest(d))
	if !ok {
		return false
	}
	s.add(manifestFact, string(d), "")
	for _, blob := range doc.blobs() {
		if s.found[fact{s.repo, blobFact, string(blob.Digest), ""}] || s.hasBlob(blob.Digest) {
			s.add(blobFact, string(blob.Digest), "")
		} else {
			s.add(damageFact, string(blob.Digest), "is missing for "+string(d))
		}
	}
	for _, child := range doc.Manifests {
		s.require(child.Digest, string(d))
	}
	if s.referrers == nil && doc.Subject != nil { // in a layout, all that index.json leads to is listed
		s.add(listedFact, string(d), string(doc.Subject.Digest))
	}
	s.list(d)
	return true
}

func (s survey) list(subject digest.Digest) {
	if s.referrers == nil {
		return
	}
	for _, referrer := range s.referrers(subject) {
		s.add(listedFact, string(referrer.Digest), string(subject))
		s.require(referrer.Digest, "the list of "+string(subject))
	}
}

// readRegistry follows the tags, and asks for each piece, since nothing may lead to it.
func readRegistry(registry http.Handler, repos []string, pieces map[digest.Digest]*piece) facts {
	found := facts{}
	for _, repo := range repos {
		ask := func(method, path string) (body []byte, ok bool) {
			request, answer := httptest.NewRequest(method, "http://localhost/v2/"+repo+"/"+path, nil), httptest.NewRecorder()
			request.Header["Accept"] = []string{ocispec.MediaTypeImageManifest, ocispec.MediaTypeImageIndex}
			registry.ServeHTTP(answer, request)
			if answer.Code != http.StatusOK {
				return nil, false
			}
			return answer.Body.Bytes(), true
		}
		get := func(path string) []byte {
			body, _ := ask(http.MethodGet, path)
			return body
		}
		s := survey{found: found, repo: repo, pieces: pieces}
		s.manifest = func(d digest.Digest) []byte { return get("manifests/" + string(d)) }
		s.hasBlob = func(d digest.Digest) bool {
			_, ok := ask(http.MethodHead, "blobs/"+string(d))
			return ok
		}
		s.referrers = func(subject digest.Digest) []ocispec.Descriptor {
			list := get("referrers/" + string(subject))
			if list == nil {
				list = get("manifests/" + spelled(subject))
			}
			doc, _ := parseDocument(list)
			return doc.Manifests
		}
		var list struct{ Tags []string }
		_ = json.Unmarshal(get("tags/list"), &list) // a repository that is not there has no tags
		for _, tag := range list.Tags {
			s.tag(tag, digest.FromBytes(get("manifests/"+tag)))
		}
		for d, p := range pieces {
			if !s.visit(d) && len(p.attached) > 0 {
				s.list(d)
			}
		}
	}
	return found
}

// readLayout reads a directory or an archive.
func readLayout(name string, pieces map[digest.Digest]*piece) facts {
	found := facts{}
	files, err := layoutFiles(name)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return facts{{kind: damageFact, name: path.Base(name), value: err.Error()}: true}
	}
	for name, data := range files {
		if hex, isBlob := strings.CutPrefix(name, "blobs/sha256/"); isBlob && digest.FromBytes(data).Encoded() != hex {
			found[fact{"", damageFact, name, "is corrupt"}] = true
		}
	}
	index, ok := parseDocument(files["index.json"])
	if !ok && (files["index.json"] != nil || files["oci-layout"] != nil) {
		found[fact{"", damageFact, "index.json", "is missing or corrupt"}] = true
	}
	blob := func(d digest.Digest) []byte { return files["blobs/sha256/"+d.Encoded()] }
	for _, entry := range index.Manifests {
		s := survey{found: found, pieces: pieces, manifest: blob, hasBlob: func(d digest.Digest) bool { return blob(d) != nil }}
		tag := entry.Annotations[ocispec.AnnotationRefName]
		if repo := entry.Annotations["io.github.affix-oci.repository"]; repo != "" { // a bundle
			_, s.repo, _ = strings.Cut(repo, "/")
			if tag, ok = strings.CutPrefix(tag, repo+":"); !ok { // the tag of an attachment follows the repository
				s.repo, tag, _ = strings.Cut(s.repo, ":")
			}
		}
		if tag != "" {
			s.tag(tag, entry.Digest)
		}
		if pieces[entry.Digest] != nil || !listingTag.MatchString(tag) && entry.Annotations["org.opencontainers.image.referrer.subject"] == "" {
			s.require(entry.Digest, "index.json")
			continue
		}
		listing, ok := parseDocument(blob(entry.Digest))
		if !ok {
			s.add(damageFact, "a listing", "is missing for index.json")
		}
		for _, referrer := range listing.Manifests {
			s.require(referrer.Digest, "a listing")
		}
	}
	return found
}

func layoutFiles(name string) (map[string][]byte, error) {
	files := map[string][]byte{}
	if !strings.Contains(path.Base(name), ".tar") {
		return files, fs.WalkDir(os.DirFS(name), ".", func(file string, entry fs.DirEntry, err error) error {
			if err == nil && !entry.IsDir() {
				files[file], err = os.ReadFile(path.Join(name, file))
			}
			return err
		})
	}
	data, err := os.ReadFile(name)
	if err == nil && strings.HasSuffix(name, ".gz") {
		var unpacked *gzip.Reader
		if unpacked, err = gzip.NewReader(bytes.NewReader(data)); err == nil {
			data, err = io.ReadAll(unpacked)
		}
	}
	for archive := tar.NewReader(bytes.NewReader(data)); err == nil; {
		var header *tar.Header
		if header, err = archive.Next(); errors.Is(err, io.EOF) {
			if files["index.json"] == nil {
				return nil, errors.New("has no index.json")
			}
			return files, nil
		}
		if err == nil && header.Typeflag == tar.TypeReg {
			files[path.Clean(header.Name)], err = io.ReadAll(archive)
		}
	}
	return nil, err
}
