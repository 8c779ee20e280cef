package graph

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"

	"github.com/agnivade/levenshtein"

	"github.com/affix-oci/affix/internal/kind"
	"github.com/affix-oci/affix/internal/notice"
	"github.com/affix-oci/affix/internal/oci"
)

// Matches records which types of a selector have matched, so that a typo does not go unnoticed. The zero value is ready.
type Matches struct {
	mu            sync.Mutex
	matched, seen map[string]bool
}

func (m *Matches) note(a Attachment, matched []string) {
	if m == nil {
		return
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.seen == nil {
		m.matched, m.seen = map[string]bool{}, map[string]bool{}
	}
	m.seen[a.Type()] = true
	for _, name := range matched {
		m.matched[name] = true
	}
}

// WarnUnmatched warns of each type that has matched no attachment so far.
func (s Selector) WarnUnmatched(ctx context.Context) {
	if s.Record == nil {
		return
	}
	s.Record.mu.Lock()
	defer s.Record.mu.Unlock()
	for _, name := range s.Types {
		if !s.Record.matched[name] {
			notice.Warnf(ctx, "no attachment has the type %q%s", name, s.Advice(name, slices.Sorted(maps.Keys(s.Record.seen))))
		}
	}
}

// Advice returns what to add to a message about a type that has matched nothing. seen are the types that were there.
func (s Selector) Advice(name string, seen []string) string {
	known := slices.Concat(seen, kind.Types())
	if s.ByKind {
		known = append(kind.Names(), known...)
	}
	nearest, least := "", max(2, len(name)/4)+1
	for _, candidate := range known {
		distance := levenshtein.ComputeDistance(strings.ToLower(name), strings.ToLower(candidate))
		if kind.IsName(candidate) && len(name) >= 3 && strings.HasPrefix(candidate, strings.ToLower(name)) {
			distance = min(distance, 1) // an abbreviation
		}
		if distance < least {
			nearest, least = candidate, distance
		}
	}
	switch {
	case nearest != "" && nearest != name:
		return fmt.Sprintf("; did you mean %q?", nearest)
	case nearest != "" || oci.IsMediaType(name):
		return ""
	case s.ByKind:
		return "; give a media type, or one of " + strings.Join(kind.Names(), ", ")
	}
	return "; this command takes only exact media types"
}
