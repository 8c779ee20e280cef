// Package progress defines the events that operations emit while they work.
package progress

import (
	"sync"

	ocispec "github.com/opencontainers/image-spec/specs-go/v1"
)

// Stage is a step in the life of one blob or manifest.
type Stage int

// The stages. Queued, when sent, comes first; Done and those after it are final.
const (
	Preparing  Stage = iota // a file is being read or packed
	Queued                  // it counts towards the total
	Started                 // bytes are about to move
	Moved                   // Event.Bytes have moved so far
	Processing              // a manifest is being looked into
	Done
	Exists   // the destination had it
	Mounted  // the registry linked it from another repository
	Restored // it was copied from a file with the same content
	Skipped
)

// Event reports one stage. A large file may start without a digest, and be
// reported as started again once it has one.
type Event struct {
	Stage      Stage
	Descriptor ocispec.Descriptor
	Bytes      int64
}

// Func receives events from many goroutines. A nil Func drops them.
type Func func(Event)

// Report emits one event for each stage.
func (f Func) Report(desc ocispec.Descriptor, stages ...Stage) {
	if f == nil {
		return
	}
	for _, stage := range stages {
		f(Event{Stage: stage, Descriptor: desc})
	}
}

// Moved emits how many bytes of desc have been transferred.
func (f Func) Moved(desc ocispec.Descriptor, bytes int64) {
	if f != nil {
		f(Event{Stage: Moved, Descriptor: desc, Bytes: bytes})
	}
}

// Count is how far a piece of work with many tags has come.
type Count struct{ Known, Begun, Done int }

// Tally adds up a Count from many goroutines, and tells Counted of each change. Counted may be nil.
type Tally struct {
	Counted func(Count)

	mu    sync.Mutex
	count Count
}

// Add counts more work as known, and more as done.
func (t *Tally) Add(known, done int) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.count.Known, t.count.Done = t.count.Known+known, t.count.Done+done
	if t.count.Begun = t.count.Done; t.Counted != nil {
		t.Counted(t.count)
	}
}
