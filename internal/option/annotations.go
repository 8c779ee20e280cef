package option

import (
	"fmt"
	"os"
	"strings"

	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/files"
	"github.com/affix-oci/affix/internal/textfile"
)

// The keys of an annotation file that name no file.
const (
	manifestKey = "$manifest"
	configKey   = "$config"
)

// ParseAnnotations reads key=value pairs. It returns nil for none.
func ParseAnnotations(pairs []string) (map[string]string, error) {
	if len(pairs) == 0 {
		return nil, nil
	}
	annotations := map[string]string{}
	for _, pair := range pairs {
		key, value, found := strings.Cut(pair, "=")
		if !found {
			return nil, fault.Usage.Errorf("the annotation %q does not have the form key=value", pair)
		}
		if _, repeated := annotations[key]; repeated {
			return nil, fault.Usage.Errorf("the annotation %q is given twice", key)
		}
		annotations[key] = value
	}
	return annotations, nil
}

func readAnnotationFile(path string) (map[string]map[string]string, error) {
	data, err := os.ReadFile(path)
	if err != nil {
		return nil, fault.Usage.Wrap(err)
	}
	var annotations map[string]map[string]string
	if err := textfile.Unmarshal(data, &annotations); err != nil {
		return nil, fmt.Errorf(`%s: %w; the form is {"$manifest": {"key": "value"}, "FILE": {"key": "value"}}`, path, err)
	}
	return annotations, nil
}

// annotateFiles adds each file:key=value to what the annotation file gives. Names
// and keys may hold colons, so the file is the longest start that names an argument.
func (p *Packing) annotateFiles(args []files.Argument) error {
	pairs := map[string][]string{}
	for _, text := range p.fileAnnotations {
		var name, pair string
		for at, c := range text {
			if c != ':' || !strings.Contains(text[at:], "=") {
				continue
			}
			for _, arg := range args {
				if typed := files.CleanName(text[:at]); at > 0 && (typed == files.CleanName(arg.Path) || typed == files.CleanName(p.loader.Name(arg))) {
					name, pair = files.CleanName(p.loader.Name(arg)), text[at+1:]
				}
			}
		}
		if name == "" {
			return fault.Usage.Errorf("the annotation %q does not have the form file:key=value, with one of the files that are given", text)
		}
		pairs[name] = append(pairs[name], pair)
	}
	for name := range pairs {
		annotations, err := ParseAnnotations(pairs[name])
		if err != nil {
			return fmt.Errorf("%s: %w", name, err)
		}
		p.loader.Annotate(name, annotations)
	}
	return nil
}
