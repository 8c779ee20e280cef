package removal

import (
	"cmp"
	"context"
	"fmt"
	"path"
	"regexp"
	"slices"
	"strings"
	"sync/atomic"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/imagelist"
	"github.com/affix-oci/affix/internal/notice"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/reference"
)

// KeepList holds the images that are in use. Its zero value holds none. An entry that can be read in several ways protects by each.
type KeepList struct {
	entries []*keepEntry
	// byTag and byID find the entries by what they protect. An ID is found by the start of its hex.
	byTag, byID map[string][]*keepEntry
	// runTogether holds the entries that are several references without a separator.
	runTogether []*keepEntry
}

type keepEntry struct {
	imagelist.Entry
	file string
	// repository is the last part of the name, or "" if there is none.
	repository string
	tag        string
	// ids holds the hex of digests, which may be cut short.
	ids     []string
	matched atomic.Bool
}

// The lengths of a short image ID: that of docker images, and the least that is taken for one.
const (
	shortID    = 12
	shortestID = 7
)

var (
	// imageName matches [HOST[:PORT]/]PATH[:TAG], and captures the last part of the path and the tag.
	imageName = regexp.MustCompile(`^(?:(?:[\w.-]+|\[[\da-fA-F:]+\])(?::\d+)?/)?(?:[\w.-]+/)*([a-z0-9]+(?:[._-]+[a-z0-9]+)*)(?::(\w[\w.-]{0,127}))?$`)
	bareTag   = regexp.MustCompile(`^\w[\w.-]{0,127}$`)
	// A word of prose, such as No, is no tag: a list that has one is the output of a command that failed.
	prose  = regexp.MustCompile(`^[A-Z][a-z]*\.?$`)
	bareID = regexp.MustCompile(fmt.Sprintf(`^(?:sha\d+:([0-9a-f]{%d,})|([0-9a-f]{%d,}))$`, shortID, shortestID))
	// idInText finds digests where the next entry may follow at once.
	idInText     = regexp.MustCompile(`sha256:([0-9a-f]{64})|sha512:([0-9a-f]{128})`)
	severalNames = regexp.MustCompile(`^\w[\w./-]*(?:(?:[:@]|://)\w[\w./-]*)+$`)
	scheme       = regexp.MustCompile(`^[a-z][a-z-]*://`)
	// variablePath matches the start of $REGISTRY/app:v1. variableName matches $IMAGE:v1, and captures the tag or the digest.
	variablePath = regexp.MustCompile(`^[^$]*\$[^@]*/`)
	variableName = regexp.MustCompile(`^[^$]*\$[^@]*?(?::(\w[\w.-]*)|@(sha\d+:[0-9a-f]+))$`)
)

// Add reads a file. It fails on a word that names no image, and on an empty
// list: both usually mean that the command which made the list failed.
func (k *KeepList) Add(ctx context.Context, file string, data []byte) error {
	words, err := imagelist.Read(data)
	if err != nil {
		return fault.Usage.Wrap(err)
	}
	if k.byTag == nil {
		k.byTag, k.byID = map[string][]*keepEntry{}, map[string][]*keepEntry{}
	}
	counted, incidental := map[string]bool{}, map[string]*keepEntry{}
	for _, word := range words {
		if word.Text == "<none>" || word.Text == "<none>:<none>" || counted[word.Text] {
			continue
		}
		e := &keepEntry{Entry: word, file: file}
		switch isUnderstood := k.add(e); {
		case word.Origin == imagelist.Incidental:
			incidental[word.Text] = e
		case isUnderstood:
			counted[word.Text], k.entries = true, append(k.entries, e)
		case word.Origin == imagelist.InField: // one broken pod must not stop every expiry
			notice.Warnf(ctx, "the keep list %s: line %d: %.100q is no image reference, and protects nothing", file, word.Line, word.Text)
		default:
			return fault.Usage.Errorf("line %d: %.100q is not an image reference, a tag or a digest", word.Line, word.Text)
		}
	}
	if len(counted) == 0 {
		return fault.Usage.Errorf("it lists no image; check the command that made it")
	}
	for text, e := range incidental {
		if !counted[text] {
			k.entries = append(k.entries, e)
		}
	}
	return nil
}

func (k *KeepList) add(e *keepEntry) (isUnderstood bool) {
	word := strings.TrimSuffix(scheme.ReplaceAllString(e.Text, ""), ":<none>")
	if e.Origin == imagelist.InField {
		word = withoutVariables(word)
	}
	name, pinned, isPinned := strings.Cut(word, "@")
	id, match := idIn(cmp.Or(pinned, word)), imageName.FindStringSubmatch(name)
	switch {
	case bareTag.MatchString(word) && !prose.MatchString(word):
		e.tag = word
		if match != nil { // it may be the name of an image too
			k.byTag["latest"] = append(k.byTag["latest"], e)
		}
	case id != "" && !isPinned:
	case match != nil && (id != "") == isPinned && match[1] != "sha256":
		e.repository, e.tag = match[1], match[2]
		if !isPinned {
			e.tag = cmp.Or(e.tag, "latest")
		}
	case severalNames.MatchString(word) && strings.Count(word, "sha256:") <= len(idInText.FindAllString(word, -1)):
		k.runTogether = append(k.runTogether, e)
	default:
		return false
	}
	if id != "" {
		e.ids = append(e.ids, id)
	}
	for _, found := range idInText.FindAllStringSubmatch(word, -1) {
		e.ids = append(e.ids, found[1]+found[2])
	}
	for _, id := range e.ids {
		k.byID[id[:shortestID]] = append(k.byID[id[:shortestID]], e)
	}
	k.byTag[e.tag] = append(k.byTag[e.tag], e)
	return true
}

// withoutVariables returns what is known of a reference in a Compose file or a CI job, whose name has a variable in it.
func withoutVariables(word string) string {
	if rest := variablePath.ReplaceAllString(word, ""); !strings.ContainsAny(rest, "${}") {
		return rest
	}
	if match := variableName.FindStringSubmatch(word); match != nil {
		return match[1] + match[2]
	}
	return word
}

// idIn returns the hex of a digest or an image ID, or "" if text is neither.
func idIn(text string) string {
	if match := bareID.FindStringSubmatch(strings.ToLower(text)); match != nil {
		return match[1] + match[2]
	}
	return ""
}

// note reports whether any of the entries matches, and remembers those that do.
func note(entries []*keepEntry, matches func(*keepEntry) bool) (found bool) {
	for _, e := range entries {
		if matches(e) {
			e.matched.Store(true)
			found = true
		}
	}
	return found
}

// hasTag reports whether the list has this tag for a repository whose name has the same last part.
// A layout has no repository name, so there a tag counts under any name.
func (k *KeepList) hasTag(repository, tag string) bool {
	_, tag = reference.SplitEntryName(tag)
	name := strings.TrimPrefix(path.Base(repository), ".")
	isListed := note(k.byTag[tag], func(e *keepEntry) bool {
		if e.tag != tag { // a single word, as the name of an image
			return e.tag == name || name == ""
		}
		return e.repository == "" || e.repository == name || name == ""
	})
	// Where one entry ends is not known, so the tag may be any start of what follows the name.
	return note(k.runTogether, func(e *keepEntry) bool {
		isUntagged := strings.Count(e.Text, name) > strings.Count(e.Text, name+":")+strings.Count(e.Text, name+"@")
		return strings.Contains(e.Text, name+":"+tag) || tag == "latest" && isUntagged
	}) || isListed
}

func (k *KeepList) hasDigest(d digest.Digest) bool {
	_, hex, _ := strings.Cut(string(d), ":")
	return note(k.byID[hex[:min(len(hex), shortestID)]], func(e *keepEntry) bool {
		return slices.ContainsFunc(e.ids, func(id string) bool { return strings.HasPrefix(hex, id) })
	})
}

// manifestsIn returns the digests that the list may have for a repository. What runs need not have a tag any more.
func (k *KeepList) manifestsIn(repository string) (descs []oci.Descriptor) {
	for _, entries := range k.byID {
		for _, e := range entries {
			if e.repository != "" && repository != "" && e.repository != path.Base(repository) {
				continue
			}
			for _, id := range e.ids {
				if d, ok := oci.AsDigest(fmt.Sprintf("sha%d:%s", 4*len(id), id)); ok {
					descs = append(descs, oci.Descriptor{Digest: d})
				}
			}
		}
	}
	return descs
}

// Matches counts the entries of one keep list, and those that have matched a tag or an image.
type Matches struct {
	File    string `json:"file"`
	Entries int    `json:"entries"`
	Matched int    `json:"matched"`
}

// Matches returns the counts of each file, for all that has been planned with the list.
func (k *KeepList) Matches() (all []Matches) {
	for _, e := range k.entries {
		if e.Origin == imagelist.Incidental && !e.matched.Load() { // only a match shows that it names an image
			continue
		}
		if len(all) == 0 || all[len(all)-1].File != e.file {
			all = append(all, Matches{File: e.file})
		}
		all[len(all)-1].Entries++
		if e.matched.Load() {
			all[len(all)-1].Matched++
		}
	}
	return all
}
