package display

import (
	"context"
	"fmt"
	"strings"
	"sync"
	"time"

	"github.com/morikuni/aec"

	"github.com/affix-oci/affix/internal/mirror"
	"github.com/affix-oci/affix/internal/progress"
)

// Overall shows the progress of many tags as one bar on a terminal, and not at
// all elsewhere. With quiet, standard output is left to the result.
func (c *Console) Overall(quiet bool) (report progress.Func, counted func(progress.Count), stop func()) {
	return c.startOverall(quiet, overall{noun: "tags"})
}

// Counting is Overall for work that only reads, and that counts things of this name.
func (c *Console) Counting(noun string) (counted func(progress.Count), stop func()) {
	_, counted, stop = c.startOverall(true, overall{noun: noun, onlyCounts: true})
	return counted, stop
}

// CountingRepositories is Counting for so many repositories. It shows nothing for one.
func (c *Console) CountingRepositories(count int) (counted func(progress.Count), stop func()) {
	if count < 2 {
		return nil, func() {}
	}
	return c.Counting("repositories")
}

func (c *Console) startOverall(quiet bool, o overall) (report progress.Func, counted func(progress.Count), stop func()) {
	_, outIsTerminal := terminal(c.out)
	if !c.isRich(c.err) || !quiet && !outIsTerminal {
		return nil, nil, func() {}
	}
	l := startLive(c, Copying, outIsTerminal)
	o.start = l.start
	counted = func(count progress.Count) {
		l.mu.Lock()
		defer l.mu.Unlock()
		if count.Done > o.Done {
			o.settled = l.state.done
		}
		o.Count, l.state.overall = count, &o
	}
	counted(progress.Count{})
	stop = sync.OnceFunc(l.stop)
	context.AfterFunc(c.ctx, stop)
	return l.report, counted, stop
}

// overall is the state of a bar over tags.
type overall struct {
	progress.Count
	noun string
	// byBytes says that the size of all the work is known.
	byBytes bool
	// onlyCounts leaves out the bytes.
	onlyCounts bool
	start      time.Time
	// settled is how many bytes were dealt with when the last tag was done.
	settled int64
}

// renderOverall takes the tags that are under way to be as far as their bytes.
func (f *frame) renderOverall(width int, now time.Time) string {
	o := f.overall
	done := float64(o.Done)
	if o.byBytes {
		done = float64(o.Known) * float64(f.done) / float64(max(1, f.size))
	} else if f.size > o.settled {
		done += float64(o.Begun-o.Done) * float64(f.done-o.settled) / float64(f.size-o.settled)
	}
	left := "--"
	// The first bytes come after all the asking, and would promise hours.
	if done > 0 && (o.byBytes || done >= float64(o.Begun)/10 || now.Sub(o.start) > 30*time.Second) {
		left = Duration(time.Duration(float64(now.Sub(o.start)) * (float64(o.Known) - done) / done).Round(time.Second))
	}
	label, figures := fmt.Sprintf("%d/%d %s", o.Done, o.Known, o.noun), fmt.Sprintf("%9s %6s left", Size(f.done-f.spared), left)
	if o.onlyCounts {
		figures = fmt.Sprintf("%6s left", left)
	}
	barWidth := width - len(label) - len(figures) - 2
	if barWidth < 4 {
		return cells.Truncate(label+" "+strings.Join(strings.Fields(figures), " "), width, "")
	}
	return paint(f.colour, label, aec.Bold) + " " + f.gauge(barWidth, int64(1000*done), 1000*int64(max(1, o.Known))) + " " + figures
}

// Mirrored writes a line for a tag, unless there was nothing to do. A failure is explained at the end.
func (c *Console) Mirrored(r mirror.Result) {
	var detail string
	switch r.Status {
	case mirror.Unchanged:
		return
	case mirror.Kept:
		detail = " (it names something else), and does not lead to " + string(r.Digest)
	case mirror.Skipped:
		detail = " (the source has none of the platforms)"
	case mirror.Deleted, mirror.Extra:
		detail = " (the source no longer has it)"
	case mirror.Failed:
	default:
		detail = fmt.Sprintf(" (%s, %s)", Plural(r.Attachments, "attachment"), Size(r.Bytes))
	}
	c.Linef("%-10s %s%s", strings.ToUpper(string(r.Status[:1]))+string(r.Status[1:]), r.In(r.Target), detail)
}

// MirrorSummary writes the last line of a sync.
func (c *Console) MirrorSummary(report *mirror.Report, dryRun bool) {
	parts := []string{Plural(len(report.Tags), "tag")}
	for _, status := range mirror.Statuses {
		if count := report.Count(status); count > 0 {
			parts = append(parts, fmt.Sprintf("%d %s", count, status))
		}
	}
	verb, deleted := "sent", "deleted"
	if dryRun {
		verb, deleted = "to send", "to delete"
	}
	if len(report.Deleted) > 0 {
		verb += fmt.Sprintf("; %s %s", Plural(len(report.Deleted), "tag"), deleted)
	}
	c.Linef("%s; %s %s", strings.Replace(strings.Join(parts, ", "), ",", ":", 1), Size(report.Bytes), verb)
}
