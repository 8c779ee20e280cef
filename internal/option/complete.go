package option

import (
	"context"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/affix-oci/affix/internal/attachment"
	"github.com/affix-oci/affix/internal/display"
	"github.com/affix-oci/affix/internal/store"
)

const completionTimeout = 3 * time.Second

// completeTags offers the tags of the store once its name and a colon are typed.
func (t *Target) completeTags(typed string) ([]string, cobra.ShellCompDirective) {
	directive := cobra.ShellCompDirectiveNoFileComp
	if t.IsLayout {
		directive = cobra.ShellCompDirectiveDefault
	}
	prefix := typed[:strings.LastIndexAny(typed, ":,")+1]
	ref, err := t.Parse(prefix + "tag")
	if t.LayoutPath != "" {
		prefix = ""
	}
	if err != nil || len(ref.Tags) == 0 || strings.Contains(typed[len(prefix):], "/") && t.LayoutPath == "" || t.LeaveStdin("") != nil {
		return nil, directive
	}
	// This context drops notices, which would land in the command line.
	ctx, cancel := context.WithTimeout(context.Background(), completionTimeout)
	defer cancel()
	s, err := t.Opener().Open(ctx, ref, store.Read)
	if err != nil {
		return nil, directive
	}
	defer s.Close()
	tags, _ := s.Tags(ctx, "") // a failure just offers nothing
	var offers []string
	for _, tag := range tags {
		if offer := prefix + tag; strings.HasPrefix(offer, typed) && !attachment.IsDigestTag(tag) && display.Escape(tag) == tag {
			offers = append(offers, offer)
		}
	}
	return offers, cobra.ShellCompDirectiveNoFileComp
}
