package option

import (
	"fmt"
	"os"
	"strings"

	"github.com/affix-oci/affix/internal/fault"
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
