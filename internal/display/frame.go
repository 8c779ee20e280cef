package display

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/mattn/go-runewidth"
	"github.com/morikuni/aec"
)

const (
	maxBars     = 8
	maxBarWidth = 30
	maxWidth    = 110
)

// cells measures text as terminals draw it by default, whatever the locale.
var cells = &runewidth.Condition{}

// frame is the state of a transfer, as the bars show it.
type frame struct {
	verbs  Verbs
	colour bool
	// overall, if set, makes it one bar over tags.
	overall         *overall
	preparing       int
	active          []*bar
	count, finished int
	size, done      int64
	moved           int64 // over the wire in this run
	spared          int64 // already there, so not transferred
	speed           float64
}

type bar struct {
	name       string
	size, done int64
	finished   bool
}

func paint(colour bool, text string, style aec.ANSI) string {
	if !colour {
		return text
	}
	return style.Apply(text)
}

// render returns the lines to draw. None reaches the last column, where terminals wrap.
func (f *frame) render(width, height int) []string {
	width = min(width-1, maxWidth)
	if f.overall != nil {
		return []string{f.renderOverall(width, time.Now())}
	}
	if f.count == 0 {
		if f.preparing == 0 {
			return nil
		}
		return []string{cells.Truncate(fmt.Sprintf("Preparing %s", Plural(f.preparing, "file")), width, "")}
	}
	// Those that have not had a byte yet may only be waiting for their turn.
	moving := slices.DeleteFunc(slices.Clone(f.active), func(b *bar) bool { return b.done == 0 })
	if len(moving) == 0 {
		moving = f.active[:min(1, len(f.active))]
	}
	shown := min(len(moving), maxBars, max(0, height-3))
	var lines []string
	for _, b := range moving[:shown] {
		lines = append(lines, f.row(width, Escape(b.name), b.done, b.size, fmt.Sprintf("%3d%% %9s", percent(b.done, b.size), Size(b.size))))
	}
	if more := len(f.active) - shown; more > 0 && shown > 0 {
		lines = append(lines, cells.Truncate(fmt.Sprintf("and %d more", more), width, ""))
	}
	left := "--"
	if f.speed > 0 {
		left = Duration(time.Duration(float64(f.size-f.done) / f.speed * float64(time.Second)).Round(time.Second))
	}
	label := fmt.Sprintf("%s %d/%d", f.verbs.Started, f.finished, f.count)
	figures := fmt.Sprintf("%3d%% %9s/s %5s left", percent(f.done, f.size), Size(int64(f.speed)), left)
	barWidth := width - len(label) - len(figures) - 2
	if barWidth < 4 {
		return append(lines, cells.Truncate(label+" "+strings.Join(strings.Fields(figures), " "), width, ""))
	}
	return append(lines, paint(f.colour, label, aec.Bold)+" "+f.gauge(barWidth, f.done, f.size)+" "+figures)
}

func (f *frame) row(width int, name string, done, size int64, figures string) string {
	room := width - len(figures) - 2
	barWidth := min(maxBarWidth, room/3)
	if barWidth < 4 {
		return shorten(name, width)
	}
	return cells.FillRight(shorten(name, room-barWidth), room-barWidth) + " " + f.gauge(barWidth, done, size) + " " + figures
}

// shorten cuts the middle out of a name, as its end often tells files apart.
func shorten(name string, width int) string {
	total := cells.StringWidth(name)
	if total <= width || width < 5 {
		return cells.Truncate(name, max(0, width), "")
	}
	tail := (width - 1) / 2
	return cells.Truncate(name, width-1-tail, "") + "…" + cells.TruncateLeft(name, total-tail, "")
}

func (f *frame) gauge(width int, done, size int64) string {
	full := width * percent(done, size) / 100
	return paint(f.colour, strings.Repeat("█", full), aec.GreenF) + paint(f.colour, strings.Repeat("░", width-full), aec.Faint)
}

func percent(done, size int64) int {
	if size <= 0 {
		return 100
	}
	return int(min(100, max(0, 100*float64(done)/float64(size))))
}

// summary is the line that stays when the bars go.
func (f *frame) summary(width int, elapsed time.Duration) string {
	if f.count == 0 || f.overall != nil {
		return ""
	}
	mark, text := paint(f.colour, "✓", aec.GreenF), fmt.Sprintf("%s %s in %s", f.verbs.Done, Size(f.done-f.spared), Duration(elapsed))
	if f.finished < f.count {
		mark, text = paint(f.colour, "✗", aec.RedF), fmt.Sprintf("Stopped at %s of %s", Size(f.done), Size(f.size))
	} else if f.spared > 0 {
		text += fmt.Sprintf("; %s needed no transfer", Size(f.spared))
	}
	return mark + " " + cells.Truncate(text, max(0, width-3), "")
}
