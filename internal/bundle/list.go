package bundle

import (
	"errors"
	"fmt"
	"strings"

	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/reference"
	"github.com/affix-oci/affix/internal/textfile"
)

// ParseList reads a list of images, one reference on each line. The error names every bad line.
func ParseList(data []byte, defaultRegistry string) ([]reference.Reference, error) {
	text, err := textfile.Decode(data)
	if err != nil {
		return nil, err
	}
	// Files that were joined with cat have byte-order marks in the middle.
	lines := strings.NewReplacer("\r\n", "\n", "\r", "\n", "\ufeff", "").Replace(string(text))
	var refs []reference.Reference
	var bad []error
	for i, line := range strings.Split(lines, "\n") {
		line, _, _ = strings.Cut(line, "#")
		line = strings.TrimSpace(line)
		if line == "" {
			continue
		}
		ref, err := parseLine(line, defaultRegistry)
		if err != nil {
			// Not wrapped, since the hints for arguments do not fit a line of a file.
			bad = append(bad, fmt.Errorf("line %d: %s", i+1, err.Error()))
		}
		refs = append(refs, ref)
	}
	if len(refs) == 0 {
		return nil, fault.Usage.Errorf("the list names no image")
	}
	return refs, fault.Usage.Wrap(errors.Join(bad...))
}

func parseLine(line, defaultRegistry string) (ref reference.Reference, err error) {
	if len(strings.Fields(line)) > 1 {
		return ref, errors.New("it has more than one word; write one reference on each line")
	}
	if strings.HasSuffix(line, "/*") {
		return ref, errors.New("a list names each repository; give a name that ends in /* as an argument")
	}
	name := reference.Qualify(line, defaultRegistry)
	if !reference.StartsWithRegistry(name) {
		return ref, fmt.Errorf("%q has no registry; write it in full, or add --default-registry docker.io", line)
	}
	ref, err = reference.ParseRegistry(name)
	if err == nil && ref.Name() == "" {
		err = fmt.Errorf("%q has no tag or digest; write %s:latest if you mean that tag, or give the name as an argument for all tags", line, strings.TrimSuffix(line, ":"))
	}
	return ref, err
}
