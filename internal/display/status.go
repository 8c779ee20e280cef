package display

import (
	"cmp"
	"context"
	"sync"

	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/progress"
)

// Verbs are the words of one kind of transfer.
type Verbs struct {
	Started, Done string
	width         int
}

// The transfers, with the words and column widths that oras scripts expect.
var (
	Uploading   = Verbs{"Uploading", "Uploaded", 9}
	Downloading = Verbs{"Downloading", "Downloaded", 11}
	Copying     = Verbs{"Copying", "Copied", 7}
	BackingUp   = Verbs{"Pulling", "Pulled", 9}
	Restoring   = Verbs{"Pushing", "Pushed", 9}
)

func (v Verbs) of(stage progress.Stage) string {
	switch stage {
	case progress.Started:
		return v.Started
	case progress.Done:
		return v.Done
	case progress.Processing:
		return "Processing"
	case progress.Exists:
		return "Exists"
	case progress.Mounted:
		return "Mounted"
	case progress.Restored:
		return "Restored"
	case progress.Skipped:
		return "Skipped"
	default:
		return ""
	}
}

// Progress shows a transfer: as bars on a terminal, else as a status line for
// each step. With quiet, standard output is left to the result. Call stop
// before showing that; a second call does nothing.
func (c *Console) Progress(verbs Verbs, quiet bool) (report progress.Func, stop func()) {
	_, outIsTerminal := terminal(c.out)
	if c.isRich(c.err) && (quiet || outIsTerminal) {
		l := startLive(c, verbs, outIsTerminal)
		stop = sync.OnceFunc(l.stop)
		// Stop at once on an interrupt, since a second one ends the process before it can restore the terminal.
		context.AfterFunc(c.ctx, stop)
		return l.report, stop
	}
	if quiet {
		return nil, func() {}
	}
	lines := &statusLines{console: c, verbs: verbs, unhashed: map[string]bool{}}
	return lines.report, func() {}
}

type statusLines struct {
	console *Console
	verbs   Verbs

	mu sync.Mutex
	// unhashed holds the files that started before their digest was known.
	unhashed map[string]bool
}

func (s *statusLines) report(e progress.Event) {
	title := oci.Title(e.Descriptor)
	if e.Stage == progress.Preparing && !s.console.Terse {
		s.console.Linef("Preparing %s", title)
	}
	verb := s.verbs.of(e.Stage)
	if verb == "" || s.console.Terse && title == "" {
		return
	}
	line := func(verb string) {
		s.console.Linef("%-*s %s %s", s.verbs.width, verb, oci.Short(e.Descriptor.Digest), cmp.Or(title, e.Descriptor.MediaType))
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if e.Descriptor.Digest == "" {
		s.unhashed[title] = true
		return
	}
	if s.unhashed[title] && e.Stage == progress.Done {
		line(s.verbs.Started)
	}
	delete(s.unhashed, title)
	line(verb)
}
