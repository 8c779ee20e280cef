// Package copy is the copy command.
package copy

import (
	"context"
	"fmt"
	"os"
	"slices"

	"github.com/spf13/cobra"

	"github.com/affix-oci/affix/internal/display"
	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/graph"
	"github.com/affix-oci/affix/internal/inspect"
	"github.com/affix-oci/affix/internal/notice"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/option"
	"github.com/affix-oci/affix/internal/store"
	"github.com/affix-oci/affix/internal/transfer"
)

type options struct {
	from, to  option.Target
	platforms option.Platform
	selector  option.Selector
	gate      option.Gate
	verify    option.Verify
	format    option.Format
	force     bool
	copy      transfer.Options
}

type result struct {
	display.Content
	Source      string `json:"source"`
	Attachments int    `json:"attachments"`
	// Kept holds the tags that --no-clobber left.
	Kept []string `json:"kept,omitempty"`
}

// New returns the command.
func New(console *display.Console) *cobra.Command {
	var o options
	cmd := &cobra.Command{
		Use:     "copy SOURCE{:TAG|@DIGEST} TARGET[:TAG[,TAG...]]",
		Aliases: []string{"cp"},
		Short:   "Copy an artifact or image between registries and layouts",
		Long: `Digests never change, and tags move last. Each side keeps referrers in its own
way, and the target keeps those that it has. Run again, a copy adds what is missing.`,
		Example: `  # Copy with everything that is attached, to its platforms too
  affix copy -r localhost:5000/app:multi localhost:5000/release:v1

  # Promote an image only if it and each of its platforms have an SBOM
  affix copy -r --require sbom --children localhost:5000/app:multi localhost:5000/release:v1

  # Copy with only the SBOMs, and their signatures
  affix copy -r --artifact-type sbom localhost:5000/app:v1 localhost:5000/public:v1

  # Copy one platform to an image layout
  affix copy --platform linux/amd64 localhost:5000/app:multi --to-oci-layout offline:amd64`,
		Args: option.Args(2, 2, "a source and a target"),
		RunE: func(cmd *cobra.Command, args []string) error { return o.run(cmd.Context(), console, args[0], args[1]) },
	}
	option.BindPair(cmd, &o.from, &o.to)
	o.platforms.BindSeveral(cmd)
	o.selector.BindLatest(cmd)
	o.gate.Bind(cmd)
	o.verify.Bind(cmd)
	o.format.Bind(cmd)
	cmd.Flags().BoolVarP(&o.copy.Recursive, "recursive", "r", false, "bring all attachments, at every depth and of every platform")
	cmd.Flags().BoolVar(&o.force, "force", false, "assume nothing about the target: look for every blob, and write every manifest and tag again")
	cmd.Flags().BoolVar(&o.copy.NoClobber, "no-clobber", false, "leave a target tag that names something else, and say so")
	return cmd
}

func (o *options) run(ctx context.Context, console *display.Console, source, target string) error {
	o.copy.Selector, o.copy.Scrutiny = o.selector.Value(), transfer.TrustTags
	if o.force {
		o.copy.Scrutiny = transfer.Rewrite
	}
	if !o.copy.Recursive && !o.copy.Selector.IsZero() {
		return fault.Usage.Errorf("choosing referrers needs --recursive")
	}
	if !o.copy.Recursive && (o.from.HasReferrersRepo() || o.to.HasReferrersRepo()) {
		return fault.Usage.Errorf("a referrers repository needs --recursive")
	}
	gate, err := o.gate.Value(ctx, o.copy.Recursive, o.copy.Selector)
	if err != nil {
		return err
	}
	verifier, err := o.verify.Value()
	if err != nil {
		return err
	}
	defer verifier.Close()
	toRef, err := o.to.ParseDestination(target)
	if err != nil {
		return err
	}
	from, fromRef, err := o.from.Opener().OpenOne(ctx, source, store.Read)
	if err != nil {
		return err
	}
	defer from.Close()
	o.to.Opener().Warm(ctx, toRef, store.Create)
	// A plain copy may find that it need not read the manifest at all.
	read := o.copy.Recursive || o.force || o.format.IsData() || len(toRef.Tags) == 0 || fromRef.Layout != ""
	root, err := graph.ResolveRoot(ctx, from, fromRef.Name(), graph.Pick{Platforms: o.platforms.List, Read: read, TrustIndex: !read})
	if err != nil {
		return err
	}
	if toRef.Digest != "" && toRef.Digest != root.Digest {
		return fmt.Errorf("the target names another digest: %w", oci.Verify(toRef.Digest, root.Digest))
	}
	view := graph.NewView(from)
	checkpoint := &inspect.Checkpoint{Gate: gate, Selector: o.copy.Selector, Verifier: verifier}
	if checkpoint.Source, err = verifier.Locate(ctx, fromRef, from); err != nil {
		return err
	}
	if err := checkpoint.Admit(ctx, view, root); err != nil {
		return err
	}
	o.copy.Admit = checkpoint.Passengers()
	roots := []transfer.Root{{Root: root, Tags: toRef.Tags}}
	if _, err := os.Stat(toRef.Layout); toRef.Layout != "" && err != nil { // no layout is made for what a gate refuses
		if err := transfer.Rehearse(ctx, view, roots[0], o.copy); err != nil {
			return err
		}
	}
	to, err := o.to.Opener().Open(ctx, toRef, store.Create)
	if err != nil {
		return err
	}
	defer to.Close()
	report, stop := console.Progress(display.Copying, o.format.IsData())
	defer stop()
	o.copy.Progress = report
	copied := transfer.NewCopier(from, to, o.copy).Copy(ctx, view, roots)[0]
	if copied.Err != nil {
		return copied.Err
	}
	stop()
	o.copy.Selector.WarnUnmatched(ctx)
	kept := copied.Kept
	for _, tag := range kept {
		notice.Infof(ctx, "%s:%s names something else, and stays as it is", toRef.Path(), tag)
	}
	toRef.Tags = slices.DeleteFunc(toRef.Tags, func(tag string) bool { return slices.Contains(kept, tag) })
	allKept := len(kept) > 0 && len(toRef.Tags) == 0
	if o.format.IsData() {
		content := display.Describe(toRef, root.Manifest.Entry())
		if allKept {
			content.Reference = "" // nothing was copied, so there is nothing to pull
		}
		return option.Show(console, o.format, result{content, fromRef.String(), copied.Attachments, kept})
	}
	if allKept {
		return nil
	}
	if fromRef.Digest != "" {
		fromRef.Digest = root.Digest // a platform's, if one was picked
	}
	console.Linef("Copied %s => %s", display.Named(fromRef), display.Named(toRef))
	console.Tagged(toRef.Tags)
	console.Linef("Digest: %s", root.Digest)
	return nil
}
