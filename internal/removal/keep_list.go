package removal

import (
	"path"
	"regexp"
	"slices"
	"strings"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/textfile"
)

// KeepList holds the images that are in use. Its zero value holds none.
type KeepList struct {
	digests map[digest.Digest]bool
	// repositoriesOf holds, for each tag, the last parts of the repository names that it is listed with.
	repositoriesOf map[string][]string
}

// imageName matches [HOST[:PORT]/]PATH[:TAG], and captures the last part of the path and the tag.
var imageName = regexp.MustCompile(`^(?:[\w.:\[\]-]+/)*([a-z0-9]+(?:[._-]+[a-z0-9]+)*)(?::(\w[\w.-]{0,127}))?$`)

// Add reads references and digests that are separated by white space. It fails on anything
// else, and on an empty list: both usually mean that the command which made the list failed.
func (k *KeepList) Add(data []byte) error {
	text, err := textfile.Decode(data)
	if err != nil {
		return fault.Usage.Wrap(err)
	}
	if k.digests == nil {
		k.digests, k.repositoriesOf = map[digest.Digest]bool{}, map[string][]string{}
	}
	count := 0
	for i, line := range strings.Split(string(text), "\n") {
		line, _, _ = strings.Cut(line, "#")
		// kubectl prints a JSON array for some paths, and cmd.exe leaves the quotes of a path in the output.
		for _, word := range strings.Fields(strings.NewReplacer(`["`, " ", `"]`, " ", `"`, " ", "'", " ", ",", " ").Replace(line)) {
			if word == "<none>" {
				continue
			}
			if !k.add(word) {
				return fault.Usage.Errorf("line %d: %.100q is neither an image reference nor a digest", i+1, word)
			}
			count++
		}
	}
	if count == 0 {
		return fault.Usage.Errorf("it lists no image; check the command that made it")
	}
	return nil
}

func (k *KeepList) add(word string) (ok bool) {
	if _, rest, hasScheme := strings.Cut(word, "://"); hasScheme {
		word = rest
	}
	for _, text := range []string{word, "sha256:" + word} {
		if d, ok := oci.AsDigest(text); ok {
			k.digests[d] = true
			return true
		}
	}
	name, pinned, hasDigest := strings.Cut(word, "@")
	d, isDigest := oci.AsDigest(pinned)
	match := imageName.FindStringSubmatch(name)
	// A digest that was cut short would pass for a tag of the repository sha256.
	if match == nil || hasDigest && !isDigest || strings.HasPrefix(name, "sha256:") {
		return false
	}
	repository, tag := match[1], match[2]
	if hasDigest {
		k.digests[d] = true
	} else if tag == "" {
		tag = "latest"
	}
	k.repositoriesOf[tag] = append(k.repositoriesOf[tag], repository)
	return true
}

// hasTag reports whether the list has this tag for a repository whose name has the same last part.
// A layout has no repository name, so there a tag counts under any name.
func (k *KeepList) hasTag(repository, tag string) bool {
	listedWith := k.repositoriesOf[tag[strings.LastIndexByte(tag, ':')+1:]] // a layout's tag can be a whole reference
	return slices.Contains(listedWith, path.Base(repository)) || repository == "" && len(listedWith) > 0
}
