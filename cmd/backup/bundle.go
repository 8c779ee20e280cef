package backup

import (
	"context"
	"fmt"
	"os"
	"time"

	"github.com/affix-oci/affix/internal/bundle"
	"github.com/affix-oci/affix/internal/display"
	"github.com/affix-oci/affix/internal/fault"
)

// saveBundle writes a layout whose entries are named by their full reference.
func (o *options) saveBundle(ctx context.Context, console *display.Console, requests []*bundle.Request) (err error) {
	start, say := time.Now(), o.lines(console)
	base, err := o.readBase(ctx)
	if err != nil {
		return err
	}
	var backup bundle.Backup
	defer backup.Close()
	defer func() { o.record(&backup.Saved, err == nil) }()
	if err := backup.Collect(ctx, o.target.Opener(), requests, o.output, o.take); err != nil {
		return err
	}
	for _, repo := range backup.Repositories {
		for _, image := range repo.Images {
			say("Found %s (%s)", image.In(repo.Name), display.Plural(image.Attachments, "attachment"))
		}
	}
	if base != nil {
		spared, err := backup.LeaveOut(ctx, base)
		if err != nil {
			return err
		}
		o.report.Base = &bundle.BaseShare{Name: base.Name, Bytes: spared}
		say("Leaving out %s that %s has", display.Size(spared), base.Name)
	}
	report, counted, stop := console.OverallBytes(o.format.IsData())
	o.report.Size, err = o.write(ctx, &backup.Draft, backup.Count(report, counted))
	stop()
	if err != nil {
		return err
	}
	place := o.output
	if o.output == stream {
		place = "standard output"
	}
	if o.isArchive() {
		place += " (" + display.Size(o.report.Size) + ")"
	}
	say("Saved %s to %s in %s", display.Plural(backup.Images(), "image"), place, display.Duration(time.Since(start)))
	return nil
}

// readBase returns nil without --base.
func (o *options) readBase(ctx context.Context) (*bundle.Base, error) {
	if o.base == "" {
		return nil, nil
	}
	if !o.isArchive() {
		return nil, fault.Usage.Errorf("--base makes an archive; end the name of --output in .tar or .tar.zst")
	}
	baseFile, _ := os.Stat(o.base) // opening it says what is wrong
	if output, err := os.Stat(o.output); err == nil && os.SameFile(baseFile, output) {
		return nil, fault.Usage.Errorf("the delta would replace its own base; give --output another name")
	}
	base, err := bundle.ReadBase(ctx, o.base, int64(o.target.UnpackLimit))
	if err != nil {
		return nil, fmt.Errorf("--base: %w", err)
	}
	return base, nil
}
