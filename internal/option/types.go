package option

import (
	"context"
	"slices"
	"strings"
	"unicode"

	"github.com/affix-oci/affix/internal/graph"
	"github.com/affix-oci/affix/internal/kind"
	"github.com/affix-oci/affix/internal/notice"
)

// SplitTypes reads the values of a flag for artifact types, each of which may be a list with commas.
// Names such as sbom are taken in any case.
func SplitTypes(values []string) (types []string) {
	for _, value := range values {
		parts := strings.FieldsFunc(value, func(c rune) bool { return c == ',' || unicode.IsSpace(c) && !strings.Contains(value, ";") })
		if len(parts) == 0 && value != "" {
			parts = []string{value} // as from "$A,$B" with neither set, which must not select everything
		}
		for _, part := range parts {
			if kind.IsName(strings.ToLower(part)) {
				part = strings.ToLower(part)
			}
			if !slices.Contains(types, part) {
				types = append(types, part)
			}
		}
	}
	return types
}

// RequiredTypes is SplitTypes for --require. It warns of a value that looks like a mistyped name.
func RequiredTypes(ctx context.Context, values []string) []string {
	types := SplitTypes(values)
	for _, name := range types {
		if !kind.IsName(name) && !strings.Contains(name, "/") {
			notice.Warnf(ctx, "--require %q is neither a media type nor a name that affix knows%s", name, graph.Selector{ByKind: true}.Advice(name, nil))
		}
	}
	return types
}
