package option

import (
	"cmp"
	"context"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/affix-oci/affix/internal/connect"
	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/mirror"
	"github.com/affix-oci/affix/internal/reference"
)

// Rules is the flags that say what sync takes from a repository. A config file has them as keys.
type Rules struct {
	tags             TagFilter
	platforms        Platform
	selector         Selector
	gate             Gate
	excludeReferrers bool
	noClobber        bool
	tagPinned        bool
	delete           bool
	maxDelete        Count
}

// Bind adds the flags.
func (r *Rules) Bind(cmd *cobra.Command) {
	cmd.Flags().BoolVar(&r.noClobber, "no-clobber", false, "leave a target tag that points to something else, and say so")
	BindTagPinned(cmd, &r.tagPinned)
	r.gate.Bind(cmd)
	cmd.Flags().BoolVar(&r.delete, "delete", false, "delete the target's tags that pass the name filters and that the source no longer has, with what only they use")
	cmd.Flags().Var(&r.maxDelete, "max-delete", "let --delete remove up to this many tags of a repository (default half of them)")
	defer Choosing.Collect(cmd)()
	r.tags.Bind(cmd)
	r.platforms.BindSeveral(cmd)
	r.selector.BindLatest(cmd)
	cmd.Flags().BoolVar(&r.excludeReferrers, "exclude-referrers", false, "leave out signatures, SBOMs and all other attachments")
}

// BindTagPinned adds the flag that sync and restore share.
func BindTagPinned(cmd *cobra.Command, value *bool) {
	cmd.Flags().BoolVar(value, "tag-pinned", false, "tag an image that has only a digest as pinned-<hex>, so that the registry does not collect it")
}

// Pair is a source and a target as they were written. If the source is a layout, only its content tells how to read the target.
type Pair struct {
	Rules          mirror.Rules
	source, target end
	// origin starts an error, if the pair is from a file.
	origin string
}

// Pair returns the pair of two arguments, which the flags of each side may call layouts.
func (r *Rules) Pair(ctx context.Context, from, to *Target, source, target string) (pair Pair, err error) {
	pair.source, pair.target = from.end(source), to.end(target)
	pair.Rules, err = r.Value(ctx)
	return pair, err
}

// Explain adds to an error which pair it is about.
func (p Pair) Explain(err error) error {
	if err == nil || p.origin == "" {
		return err
	}
	return fmt.Errorf("%s: %w", p.origin, err)
}

// end is one side of a pair as it was written.
type end struct {
	text string
	connect.Syntax
}

func (t *Target) end(text string) end { return end{text, t.Syntax} }

// path names the store, or the prefix of several.
func (e end) path() string { return cmp.Or(e.LayoutPath, e.text) }

func (e end) isLayout() bool { return e.IsLayout || e.LayoutPath != "" }

// Value returns the rules that the flags describe.
func (r *Rules) Value(ctx context.Context) (mirror.Rules, error) {
	if err := r.tags.CheckForDelete(); r.delete && err != nil {
		return mirror.Rules{}, err
	}
	rules := mirror.Rules{
		Filter: r.tags.Value(ctx), Platforms: r.platforms.List, Selector: r.selector.Value(), ExcludeReferrers: r.excludeReferrers, NoClobber: r.noClobber,
		TagPinned: r.tagPinned, Delete: r.delete, MaxDelete: r.maxDelete.Value,
	}
	if r.excludeReferrers && !rules.Selector.IsZero() {
		return rules, fault.Usage.Errorf("referrers cannot be both chosen and excluded")
	}
	var err error
	rules.Gate, err = r.gate.Value(ctx, !r.excludeReferrers, rules.Selector)
	return rules, err
}

// Plain reads the pair for a source that is no bundle.
func (p Pair) Plain() (pair mirror.Pair, err error) {
	source, target := p.source, p.target
	pair.Rules, pair.Wildcard = p.Rules, strings.HasSuffix(source.path(), "/*")
	switch {
	case pair.Wildcard != strings.HasSuffix(target.path(), "/*"):
		return pair, fault.Usage.Errorf("either the source and the target both end in /*, or neither does")
	case pair.Wildcard && source.isLayout():
		return pair, fault.Usage.Errorf("only a registry has a catalog; name each layout")
	}
	if pair.Source, err = source.parse(); err == nil {
		pair.Target, err = target.parse()
	}
	if err == nil && pair.Source.Path() == pair.Target.Path() {
		err = fault.Usage.Errorf("%s is both the source and the target", source.path())
	}
	return pair, err
}

func (e end) parse() (ref reference.Reference, err error) {
	text, wildcard := strings.CutSuffix(e.path(), "/*")
	switch {
	case strings.Contains(text, "*"):
		err = fault.Usage.Errorf("a * can only end a name, as in HOST/team/*")
	case e.isLayout():
		ref, err = reference.ParseLayout(text)
	case wildcard:
		ref, err = reference.ParsePrefix(text)
	default:
		ref, err = reference.ParseRegistry(text)
	}
	if err == nil && ref.Name() != "" {
		err = fault.Usage.Errorf("sync takes whole repositories; write %s, and choose tags with --include", ref.Path())
	}
	return ref, err
}

// CheckOneRegistry fails if a secret in the flags would go to more than one registry.
func (t *Target) CheckOneRegistry(refs []reference.Reference) error {
	hosts := map[string]bool{}
	for _, ref := range refs {
		if ref.Layout == "" {
			hosts[ref.Registry] = true
		}
	}
	if len(hosts) > 1 && (t.username+t.password+t.token != "" || t.passwordStdin || t.tokenStdin || len(t.headers) > 0) {
		flags := "flags"
		if t.prefix != "" {
			flags = "--" + t.prefix + "* flags"
		}
		return fault.Usage.Errorf("the credentials or headers of the %s would go to %d registries; use affix login for each", flags, len(hosts))
	}
	return nil
}
