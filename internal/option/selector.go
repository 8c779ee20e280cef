package option

import (
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/affix-oci/affix/internal/graph"
	"github.com/affix-oci/affix/internal/kind"
)

// Selector is the flags that pick attachments.
type Selector struct {
	types       []string
	matches     graph.Matches
	annotations []string
	olderThan   Span
	latest      bool
	byKind      bool
}

// Bind adds the flags for type, annotations and age, for a command that deletes: a type is exact.
func (s *Selector) Bind(cmd *cobra.Command) {
	s.bind(cmd, "only referrers of exactly this `type`")
	SuggestTypes(cmd, "artifact-type")
}

func (s *Selector) bind(cmd *cobra.Command, typeUsage string) {
	defer Choosing.Collect(cmd)()
	flags := cmd.Flags()
	flags.StringArrayVar(&s.types, "artifact-type", nil, typeUsage+" (repeat for any of several)")
	flags.StringArrayVar(&s.annotations, "annotation", nil, "only referrers with this `key[=value]` annotation")
	flags.Var(&s.olderThan, "older-than", "only referrers created longer ago than this, such as 12h or 30d")
}

// BindLatest is Bind for a command that reads. It takes names such as sbom, and has the flag for the newest.
func (s *Selector) BindLatest(cmd *cobra.Command) {
	defer Choosing.Collect(cmd)()
	s.byKind = true
	s.bind(cmd, "only referrers of this `type`, or of a kind: "+strings.Join(kind.Names(), ", "))
	SuggestKinds(cmd, "artifact-type")
	cmd.Flags().BoolVar(&s.latest, "latest", false, "only the newest matching referrer, of each --artifact-type")
}

// Value returns the selector, with ages counted from now.
func (s *Selector) Value() graph.Selector {
	selector := graph.Selector{Types: SplitTypes(s.types), ByKind: s.byKind, Latest: s.latest, Record: &s.matches}
	if s.olderThan > 0 {
		selector.Before = time.Now().Add(-time.Duration(s.olderThan))
	}
	for _, text := range s.annotations {
		key, value, exact := strings.Cut(text, "=")
		selector.Annotations = append(selector.Annotations, graph.AnnotationMatch{Key: key, Value: value, Exact: exact})
	}
	return selector
}
