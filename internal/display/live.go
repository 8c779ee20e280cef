package display

import (
	"cmp"
	"io"
	"os"
	"os/signal"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/morikuni/aec"

	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/progress"
)

const (
	frameInterval = 80 * time.Millisecond
	speedWindow   = 3 * time.Second
)

// live draws progress bars on standard error. Between frames the cursor rests
// at their top left, so erasing them needs no count of lines, and a resize that
// rewraps them leaves nothing behind.
type live struct {
	console      *Console
	sharesStdout bool
	drawn        bool // guarded by the console's lock
	done, ended  chan struct{}

	mu      sync.Mutex
	state   frame
	items   map[string]*bar
	samples []sample
	start   time.Time
}

type sample struct {
	at    time.Time
	moved int64
}

func startLive(c *Console, verbs Verbs, sharesStdout bool) *live {
	l := &live{
		console: c, sharesStdout: sharesStdout, done: make(chan struct{}), ended: make(chan struct{}),
		state: frame{verbs: verbs, colour: colourAllowed()}, items: map[string]*bar{}, start: time.Now(),
	}
	c.mu.Lock()
	c.live = l
	c.mu.Unlock()
	go l.run()
	return l
}

func (l *live) report(e progress.Event) {
	l.mu.Lock()
	defer l.mu.Unlock()
	desc, state := e.Descriptor, &l.state
	name := oci.Title(desc)
	if e.Stage == progress.Preparing {
		state.preparing++
		return
	}
	key := name + "@" + string(desc.Digest)
	item := cmp.Or(l.items[key], l.items[name+"@"]) // it may have begun without a digest
	if item == nil {
		item = &bar{name: cmp.Or(name, oci.Short(desc.Digest)+" "+desc.MediaType), size: desc.Size}
		l.items[key] = item
		state.count++
		state.size += item.size
	}
	switch {
	case item.finished:
	case e.Stage == progress.Started && !oci.IsManifestType(desc.MediaType) && !slices.Contains(state.active, item):
		state.active = append(state.active, item)
	case e.Stage == progress.Moved:
		if !oci.IsManifestType(desc.MediaType) && (item.done > 0 || e.Bytes <= 1<<20) { // a large first step is what an earlier run downloaded
			state.moved += max(0, e.Bytes-item.done)
		}
		state.done += e.Bytes - item.done
		item.done = e.Bytes
	case e.Stage >= progress.Done:
		state.done += item.size - item.done
		state.finished++
		if e.Stage != progress.Done {
			state.spared += item.size
		}
		item.finished = true
		state.active = slices.DeleteFunc(state.active, func(b *bar) bool { return b == item })
	}
}

func (l *live) run() {
	defer close(l.ended)
	ticker := time.NewTicker(frameInterval)
	defer ticker.Stop()
	suspended := make(chan os.Signal, 1)
	notifySuspend(suspended)
	defer signal.Stop(suspended)
	for {
		select {
		case <-suspended:
			l.console.printErr("") // which takes the bars away
			suspend()
		case <-ticker.C:
			l.draw()
		case <-l.done:
			return
		}
	}
}

func (l *live) draw() {
	l.mu.Lock()
	now := time.Now()
	l.samples = append(l.samples, sample{now, l.state.moved})
	l.samples = slices.DeleteFunc(l.samples, func(s sample) bool { return now.Sub(s.at) > speedWindow })
	if oldest := l.samples[0]; now.After(oldest.at) {
		l.state.speed = float64(l.state.moved-oldest.moved) / now.Sub(oldest.at).Seconds()
	}
	lines := l.state.render(terminalSize(l.console.err))
	l.mu.Unlock()
	if len(lines) == 0 {
		return
	}
	text := aec.Hide.String() + "\r" + strings.Join(lines, aec.EraseLine(aec.EraseModes.Tail).String()+"\n") +
		aec.EraseDisplay(aec.EraseModes.Tail).String() + "\r" + aec.Up(uint(len(lines)-1)).String()
	l.console.mu.Lock()
	defer l.console.mu.Unlock()
	l.drawn = true
	_, _ = io.WriteString(l.console.err, text)
}

// erase clears the bars and shows the cursor. The console's lock must be held.
func (l *live) erase() {
	if l.drawn {
		l.drawn = false
		// Erase from the second column, since some terminals copy the screen to the scrollback when it is
		// cleared from its corner.
		_, _ = io.WriteString(l.console.err, "\r "+aec.EraseDisplay(aec.EraseModes.Tail).String()+"\r"+aec.Show.String())
	}
}

func (l *live) stop() {
	close(l.done)
	<-l.ended
	l.mu.Lock()
	width, _ := terminalSize(l.console.err)
	summary := l.state.summary(width, time.Since(l.start))
	l.mu.Unlock()
	c := l.console
	c.mu.Lock()
	defer c.mu.Unlock()
	l.erase()
	c.live = nil
	if summary != "" {
		_, _ = io.WriteString(c.err, summary+"\n")
	}
}
