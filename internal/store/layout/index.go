package layout

import (
	"bytes"
	"cmp"
	"encoding/json"
	"fmt"
	"maps"
	"path/filepath"
	"slices"

	"github.com/opencontainers/go-digest"
	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/safefile"
)

const maxIndexSize = 256 << 20

const (
	annotationSubject       = "org.opencontainers.image.referrer.subject"
	annotationOlaregSubject = "org.olareg.referrer.subject"
)

func annotatedSubject(desc oci.Descriptor) digest.Digest {
	subject, _ := oci.AsDigest(cmp.Or(desc.Annotations[annotationSubject], desc.Annotations[annotationOlaregSubject]))
	return subject
}

// indexFile is index.json, held so that what we do not know survives a rewrite.
type indexFile struct {
	fields  map[string]json.RawMessage
	entries []entry
}

// entry is one descriptor of index.json. raw is nil if we made it.
type entry struct {
	oci.Descriptor
	raw json.RawMessage
}

func (e *entry) UnmarshalJSON(data []byte) error {
	e.raw = bytes.Clone(data)
	err := json.Unmarshal(data, &e.Descriptor)
	showName(e.Descriptor)
	return err
}

// with returns the entry changed to desc, keeping the fields we do not know.
func (e entry) with(desc oci.Descriptor) entry {
	var old, fields map[string]json.RawMessage
	known, _ := json.Marshal(hideName(desc)) // a descriptor always encodes
	if json.Unmarshal(e.raw, &old) != nil || json.Unmarshal(known, &fields) != nil {
		return entry{Descriptor: desc}
	}
	for _, name := range []string{"annotations", "artifactType", "data", "platform", "urls"} {
		delete(old, name)
	}
	maps.Copy(old, fields)
	raw, _ := json.Marshal(old)
	return entry{desc, raw}
}

func newIndexFile() *indexFile {
	return &indexFile{fields: map[string]json.RawMessage{
		"schemaVersion": json.RawMessage("2"),
		"mediaType":     json.RawMessage(`"` + ocispec.MediaTypeImageIndex + `"`),
	}}
}

func (f *indexFile) isOCI() bool { return string(f.fields["schemaVersion"]) == "2" }

func (f *indexFile) descriptors() []oci.Descriptor {
	descs := make([]oci.Descriptor, len(f.entries))
	for i, e := range f.entries {
		descs[i] = e.Descriptor
	}
	return descs
}

func corruptIndex(err error) error {
	return fault.Check.Errorf("%s is not valid: %w", ocispec.ImageIndexFile, err)
}

func (l *Layout) readIndex() (*indexFile, error) {
	data, err := readFile(l.files, ocispec.ImageIndexFile, maxIndexSize)
	if err != nil {
		return nil, err
	}
	f := &indexFile{}
	if err := json.Unmarshal(data, &f.fields); err != nil {
		return nil, corruptIndex(err)
	}
	if manifests := f.fields["manifests"]; manifests != nil {
		if err := json.Unmarshal(manifests, &f.entries); err != nil {
			return nil, corruptIndex(err)
		}
	}
	return f, nil
}

func (f *indexFile) encode() ([]byte, error) {
	leading := []string{"schemaVersion", "mediaType", "manifests"}
	var out bytes.Buffer
	out.WriteByte('{')
	for _, name := range leading[:2] {
		if value := f.fields[name]; value != nil {
			fmt.Fprintf(&out, "%q:%s,", name, value)
		}
	}
	out.WriteString(`"manifests":[`)
	for i, e := range f.entries {
		if e.raw == nil {
			var err error
			e.raw, err = json.Marshal(hideName(e.Descriptor))
			if err != nil {
				return nil, err
			}
		}
		if i > 0 {
			out.WriteByte(',')
		}
		out.Write(e.raw)
	}
	out.WriteByte(']')
	for _, name := range slices.Sorted(maps.Keys(f.fields)) {
		if !slices.Contains(leading, name) {
			quoted, _ := json.Marshal(name) // a string always encodes
			fmt.Fprintf(&out, ",%s:%s", quoted, f.fields[name])
		}
	}
	out.WriteByte('}')
	return out.Bytes(), nil
}

func (l *Layout) writeIndex(f *indexFile) error {
	data, err := f.encode()
	if err != nil {
		return err
	}
	if err := safefile.WriteFile(filepath.Join(l.path, ocispec.ImageIndexFile), l.work(), data); err != nil {
		return err
	}
	return safefile.SyncDir(l.path)
}
