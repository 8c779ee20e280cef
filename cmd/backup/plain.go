package backup

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/affix-oci/affix/internal/bundle"
	"github.com/affix-oci/affix/internal/connect"
	"github.com/affix-oci/affix/internal/display"
	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/mirror"
	"github.com/affix-oci/affix/internal/notice"
	"github.com/affix-oci/affix/internal/store"
	"github.com/affix-oci/affix/internal/store/layout"
)

// saveRepository writes a layout whose entries are named by their tag alone, and prints what oras prints.
func (o *options) saveRepository(ctx context.Context, console *display.Console, request *bundle.Request) error {
	start, path, say := time.Now(), request.Source.Path(), o.lines(console)
	from, err := o.target.Opener().Open(ctx, request.Source, store.Read)
	if err != nil {
		return err
	}
	defer from.Close()
	if parts, _ := connect.Parts(from); len(parts) > 1 {
		return fault.Usage.Errorf("%s holds several repositories; name one with --oci-layout-path %[1]s REPOSITORY", path)
	}
	if l, isLayout := from.(*layout.Layout); isLayout {
		if repositories, _ := l.Repositories(); len(repositories) > 1 {
			notice.Warnf(ctx, "%s has images of %d repositories, and a backup of it keeps only their tags; restore and serve read it as it is", path, len(repositories))
		}
	}
	o.take.DigestTags = true
	pair, opts := request.Pair(from, o.output, o.take), mirror.Options{To: o.target.Opener(), Verifier: o.take.Verifier}
	var found []string
	opts.Found = func(names []mirror.Name) {
		for _, name := range names {
			found = append(found, cmp.Or(name.Tag, string(name.Digest)))
		}
		if len(request.Names) == 0 {
			slices.Sort(found)
		}
		say("Found %d tag(s) in %s: %s", len(found), path, strings.Join(found, ", "))
	}
	report, stop := console.Progress(display.BackingUp, o.format.IsData())
	defer stop()
	// A directory is written as the images come, so that one which fails does not hold up the others.
	var draft layout.Draft
	isDrafted := o.isArchive() || o.dryRun
	if isDrafted {
		pair.To = draft.Repository("")
	} else {
		opts.Progress = report
	}
	saved, err := bundle.Save(ctx, []mirror.Pair{pair}, opts)
	failure := cmp.Or(err, saved.Failures(o.isArchive()))
	if isDrafted && failure == nil {
		o.report.Size, failure = o.write(ctx, &draft, report)
	}
	stop()
	o.record(saved, !isDrafted || failure == nil)
	if err != nil || (isDrafted && failure != nil) {
		return failure
	}
	count := showTags(say, "Pulled", found, saved.Images[path], failure == nil)
	if failure != nil {
		return failure
	}
	if o.isArchive() {
		say("Exporting to %s", o.output)
		say("Exported to %s (%s)", o.output, display.ArchiveSize(o.report.Size))
	}
	say("Successfully backed up %d tag(s) from %q to %q in %s.", count, path, o.output, display.Duration(time.Since(start)))
	return nil
}

// showTags prints oras's line for each tag that has arrived, and counts them. A tag that only leads
// to an attachment has no result of its own, and is known to have arrived if all else has.
func showTags(say lineFunc, verb string, found []string, results []mirror.Result, allArrived bool) (count int) {
	attachments := map[string]int{}
	for _, r := range results {
		attachments[cmp.Or(r.Tag, string(r.Digest))] = r.Attachments
	}
	shown := map[string]bool{}
	for _, name := range slices.Concat(found, slices.Sorted(maps.Keys(attachments))) {
		if referrers, hasArrived := attachments[name]; (hasArrived || allArrived) && !shown[name] {
			shown[name] = true
			say("%s tag %s with %d referrer(s)", verb, name, referrers)
		}
	}
	return len(shown)
}
