package inspect

import (
	"bytes"
	"cmp"
	"encoding/json"
	"maps"
	"slices"
	"strings"

	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/affix-oci/affix/internal/oci"
)

// Entry is a setting or a file. From and To are its values, or the digests of the file.
type Entry struct {
	Name string `json:"name"`
	From string `json:"from,omitempty"`
	To   string `json:"to,omitempty"`
	// Platforms holds those in which it differs so.
	Platforms []string `json:"platforms,omitempty"`
}

// entryChanges joins what differs alike in several platforms.
type entryChanges struct {
	*Changes[Entry, Entry]
	positions map[[4]string]int
}

func (d *Difference) compareContent(a, b *compared, pairs []pair) {
	config, files := entryChanges{&d.Config, map[[4]string]int{}}, entryChanges{&d.Files, map[[4]string]int{}}
	if a.isIndex() && b.isIndex() && a.desc.Digest == a.root.Digest {
		config.compare(annotationsOf(a.root.Annotations), annotationsOf(b.root.Annotations), "")
	}
	for _, p := range pairs {
		if p[0].Manifest == nil || p[1].Manifest == nil {
			continue
		}
		if !p[0].lacksConfig() && !p[1].lacksConfig() {
			config.compare(settingsOf(p[0]), settingsOf(p[1]), p[1].name())
		}
		files.compare(filesByName(p[0]), filesByName(p[1]), p[1].name())
	}
}

func (p *platform) lacksConfig() bool { return p.Manifest.IsImage() && p.config == nil }

func (c entryChanges) compare(before, after map[string]string, platform string) {
	both := maps.Clone(before)
	maps.Copy(both, after)
	for _, name := range slices.Sorted(maps.Keys(both)) {
		from, had := before[name]
		to, has := after[name]
		list, how := &c.Changed, "changed"
		switch {
		case !had:
			list, how = &c.Added, "added"
		case !has:
			list, how = &c.Removed, "removed"
		case from == to:
			continue
		}
		entry := place(list, c.positions, [4]string{how, name, from, to}, Entry{Name: name, From: from, To: to})
		entry.Platforms = withPlatform(entry.Platforms, platform)
	}
}

// place returns the entry of a list that has this key, which it adds if need be.
func place[T any](list *[]T, positions map[[4]string]int, key [4]string, entry T) *T {
	if _, known := positions[key]; !known {
		positions[key], *list = len(*list), append(*list, entry)
	}
	return &(*list)[positions[key]]
}

func withPlatform(platforms []string, name string) []string {
	if name == "" || slices.Contains(platforms, name) {
		return platforms
	}
	return append(platforms, name)
}

func filesByName(p *platform) map[string]string {
	digests := map[string]string{}
	for _, f := range filesOf(p) {
		digests[cmp.Or(f.Name, string(f.Digest))] = string(f.Digest)
	}
	return digests
}

// annotationsOf leaves out the date that only tells apart the manifests of one second.
func annotationsOf(annotations map[string]string) map[string]string {
	values := map[string]string{}
	for key, value := range annotations {
		if key != oci.AnnotationPreciseCreated {
			values["annotation "+key] = value
		}
	}
	return values
}

// settingsOf gives each variable, label, port and volume a name of its own.
func settingsOf(p *platform) map[string]string {
	values := annotationsOf(p.Manifest.Annotations)
	if p.config == nil {
		values["artifact type"] = p.Manifest.Type()
		if config := p.Manifest.Config; config != nil && config.Digest != ocispec.DescriptorEmptyJSON.Digest {
			values["config"] = string(config.Digest)
		}
		return values
	}
	c := p.config.Config
	for _, variable := range c.Env {
		name, value, _ := strings.Cut(variable, "=")
		values["env "+name] = value
	}
	for key, value := range c.Labels {
		values["label "+key] = value
	}
	for port := range c.ExposedPorts {
		values["port "+port] = ""
	}
	for volume := range c.Volumes {
		values["volume "+volume] = ""
	}
	for name, raw := range p.config.settings {
		// Docker writes every field, also the empty ones, and the ID of the parent image.
		if value := textOf(raw); value != "" && !slices.Contains([]string{"Env", "Labels", "ExposedPorts", "Volumes", "Image"}, name) {
			values[strings.ToLower(name)] = value
		}
	}
	return values
}

// textOf returns "" for an empty value of any type.
func textOf(raw json.RawMessage) (text string) {
	if json.Unmarshal(raw, &text) == nil {
		return text
	}
	var compact bytes.Buffer
	_ = json.Compact(&compact, raw) // it has been parsed
	if slices.Contains([]string{"false", "0", "[]", "{}"}, compact.String()) {
		return ""
	}
	return compact.String()
}
