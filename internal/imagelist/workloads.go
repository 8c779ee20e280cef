package imagelist

import (
	"cmp"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"
)

var (
	containerLists = []string{"containers", "initContainers", "ephemeralContainers"}
	// aboutObjects holds the keys under which nothing is run: annotations and labels, schemas, and the patterns of policies.
	aboutObjects = []string{"metadata", "matchLabels", "nodeSelector", "openAPIV3Schema", "pattern", "anyPattern", "patchStrategicMerge"}
	// imageInText matches a field named image in YAML or JSON that is itself a value.
	imageInText = regexp.MustCompile(`(?m)(?:^[ \t-]*image|"image"):[ \t]*["']?([\w][\w./:@-]*)["']?[ \t]*(?:$|[,}#])`)
)

// workloads finds the images of Kubernetes objects and Compose files.
type workloads struct {
	Exact
	// mentions holds the values of other fields named image.
	mentions []Entry
	// seen holds the nodes of one document, since aliases can lead to each any number of times.
	seen map[*yaml.Node]bool
}

func (w *workloads) document(top *yaml.Node) {
	w.seen = map[*yaml.Node]bool{}
	for _, item := range append(itemsOf(top), top) {
		for word := range strings.FieldsSeq(textOf(item)) {
			w.Images = append(w.Images, Entry{word, item.Line, Listed})
		}
	}
	if valueOf(top, "kind").Kind == 0 && valueOf(top, "services").Kind == yaml.MappingNode {
		w.compose(top)
	} else {
		w.walk(top)
	}
}

func (w *workloads) compose(top *yaml.Node) {
	if include := valueOf(top, "include"); include.Kind != 0 {
		w.doubt(include, "the files of include are not read; docker compose config joins them")
	}
	for _, service := range fieldsOf(valueOf(top, "services")) {
		if image := valueOf(service.value, "image"); image.Kind != 0 {
			w.take(image)
		} else if extends := valueOf(service.value, "extends"); extends.Kind == 0 || valueOf(extends, "file").Kind != 0 {
			w.doubt(service.key, fmt.Sprintf("the service %q names no image", service.key.Value))
		}
		for _, volume := range itemsOf(valueOf(service.value, "volumes")) {
			if valueOf(volume, "type").Value == "image" {
				w.take(valueOf(volume, "source"))
			}
		}
	}
}

// walk looks for the spec of a pod at any depth, so that it finds those of kinds that it does not know.
func (w *workloads) walk(node *yaml.Node) {
	if w.seen[node] {
		return
	}
	w.seen[node] = true
	if isUnrendered(node) {
		w.take(node)
		return
	}
	// A ConfigMap may hold a whole pod as text.
	for _, match := range imageInText.FindAllStringSubmatch(node.Value, -1) {
		w.mentions = append(w.mentions, Entry{match[1], node.Line, InField})
	}
	for _, item := range itemsOf(node) {
		w.walk(item)
	}
	for _, f := range fieldsOf(node) {
		isReport := f.key.Value == "status" && valueOf(node, "kind").Kind != 0
		if !isReport && !slices.Contains(aboutObjects, f.key.Value) {
			w.field(f)
			w.walk(f.value)
		}
	}
}

func (w *workloads) field(f field) {
	for _, item := range itemsOf(f.value) {
		switch image := valueOf(item, "image"); {
		case slices.Contains(containerLists, f.key.Value):
			w.take(image)
		case f.key.Value == "volumes":
			w.take(valueOf(image, "reference"))
		}
	}
	// Operators and Helm's values often give the name apart from the tag.
	text := cmp.Or(textOf(f.value), textOf(valueOf(f.value, "repository")), textOf(valueOf(f.value, "name")), textOf(valueOf(f.value, "reference")))
	// Under a key such as useImage, only the form of the value tells.
	mayNameOne := strings.HasSuffix(strings.ToLower(f.key.Value), "image") && strings.ContainsAny(text, "/:")
	if text != "" && (f.key.Value == "image" || mayNameOne) {
		w.mentions = append(w.mentions, Entry{text, f.value.Line, InField})
	}
}

// isUnrendered reports whether a node is {{ ... }} without quotes, which YAML reads as a mapping whose key is a mapping.
func isUnrendered(node *yaml.Node) bool {
	return node.Kind == yaml.MappingNode && len(node.Content) > 0 && node.Content[0].Kind == yaml.MappingNode
}

// take adds the value of a field that names an image, if there is such a field.
func (w *workloads) take(image *yaml.Node) {
	switch {
	case isUnrendered(image):
		w.Images = append(w.Images, Entry{"{{ ... }}", image.Line, InField})
	case textOf(image) != "":
		w.Images = append(w.Images, Entry{textOf(image), image.Line, InField})
	case image.Kind != 0:
		w.doubt(image, "the image is empty, or is no text")
	}
}

func (w *workloads) doubt(at *yaml.Node, text string) {
	w.Doubts = append(w.Doubts, Entry{Text: text, Line: at.Line})
}

func (w *workloads) result() Exact {
	isKnown := map[string]bool{}
	for _, image := range w.Images {
		isKnown[image.Text] = true
	}
	for _, mention := range w.mentions {
		if !isKnown[mention.Text] {
			isKnown[mention.Text] = true
			w.Doubts = append(w.Doubts, Entry{Text: fmt.Sprintf("%.200q is not the image of a container or a volume; name it yourself if it is needed", mention.Text), Line: mention.Line})
		}
	}
	return Exact{slices.Compact(w.Images), w.Doubts}
}
