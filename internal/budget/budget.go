// Package budget shares the open files and the memory of one run among all that it does at once.
// Any layer may need them, so the budget travels in the context.
//
// Work that needs several limits takes them in one order, and so cannot deadlock: a place among the
// open stores, a blob's share, the slots of the hosts (all at once), and last a connection or a brief read.
package budget

import (
	"context"

	"golang.org/x/sync/semaphore"
)

const (
	// spareFiles are for the standard streams, the runtime, name lookups and credential helpers.
	spareFiles = 16
	// filesPerStore covers an archive to read, the locks of a layout and of its referrers repository, and a commit.
	filesPerStore = 5
	// filesPerBlob covers its source, its target and a lock.
	filesPerBlob = 3
	// connectionsPerRequest covers a request that needs another to finish, as an upload within one registry does.
	connectionsPerRequest = 2
	// plenty is a number of open files at which they limit nothing.
	plenty = 1 << 20

	blobMemory = 48 << 20
	mostBlobs  = 4096
	// AheadMemory is the most that is read ahead, for all blobs together.
	AheadMemory = 64 << 20
	mostAhead   = 256
	mostReads   = 256
)

// Budget is what one run may use. It is safe for concurrent use.
type Budget struct {
	stores       int
	blobs, ahead pool
	reads        chan struct{}
	longList     chan struct{}
	connections  connections
}

// ForProcess returns a budget that fits the process's limit on open files.
func ForProcess() *Budget { return New(openFileLimit()) }

// New returns a budget that fits this many open files.
func New(openFiles int) *Budget {
	part := func(percent int) int { return (min(openFiles, plenty) - spareFiles) * percent / 100 }
	return &Budget{
		stores:      max(1, part(25)/filesPerStore),
		blobs:       newPool(blobMemory, min(mostBlobs, part(20)/filesPerBlob)),
		ahead:       newPool(AheadMemory, min(mostAhead, part(6))),
		reads:       make(chan struct{}, max(1, min(mostReads, part(6)))),
		longList:    make(chan struct{}, 1),
		connections: connections{open: make(chan struct{}, max(2*connectionsPerRequest, part(40)))},
	}
}

type budgetKey struct{}

// To returns a context whose work shares b.
func To(ctx context.Context, b *Budget) context.Context {
	return context.WithValue(ctx, budgetKey{}, b)
}

// From returns the budget of ctx. Without one, the caller gets a generous one that it shares with nobody.
func From(ctx context.Context) *Budget {
	if b, ok := ctx.Value(budgetKey{}).(*Budget); ok {
		return b
	}
	return New(plenty)
}

// Stores is how many pairs of a source and a target may be open at once.
func (b *Budget) Stores() int { return b.stores }

// Requests is how many requests may be in flight, to all hosts together.
func (b *Budget) Requests() int { return cap(b.connections.open) / connectionsPerRequest }

type blobKey struct{}

// Blob waits for the share that it takes to move one blob: its files, and this much memory.
// Work under the returned context has that share, and does not wait for another.
func Blob(ctx context.Context, memory int64) (held context.Context, release func(), err error) {
	if ctx.Value(blobKey{}) != nil {
		return ctx, func() {}, nil
	}
	p := From(ctx).blobs
	weight := p.weight(memory)
	if err := p.free.Acquire(ctx, weight); err != nil {
		return ctx, nil, err
	}
	return context.WithValue(ctx, blobKey{}, true), func() { p.free.Release(weight) }, nil
}

// TryBlob takes one more share if it is free, for work that has one and would go faster with more.
func (b *Budget) TryBlob(memory int64) (release func(), ok bool) { return b.blobs.try(memory) }

// TryAhead takes memory and one open file for reading ahead, if they are free.
func (b *Budget) TryAhead(memory int64) (release func(), ok bool) { return b.ahead.try(memory) }

// Read waits until a file may be opened for a moment. The caller must wait
// for nothing else until it is done. A nil Budget allows any number.
func (b *Budget) Read() (done func()) {
	if b == nil {
		return func() {}
	}
	b.reads <- struct{}{}
	return func() { <-b.reads }
}

// LongList has room for one token. It lets one list at a time grow long, so that many at once take no more memory than one.
func (b *Budget) LongList() chan struct{} { return b.longList }

// pool bounds both memory and the number of its users, since each counts as at least a fixed part of it.
type pool struct {
	free         *semaphore.Weighted
	total, least int64
}

func newPool(memory int64, users int) pool {
	return pool{semaphore.NewWeighted(memory), memory, memory / int64(max(1, users))}
}

func (p pool) weight(memory int64) int64 { return min(p.total, max(memory, p.least)) }

func (p pool) try(memory int64) (release func(), ok bool) {
	weight := p.weight(memory)
	if !p.free.TryAcquire(weight) {
		return nil, false
	}
	return func() { p.free.Release(weight) }, true
}
