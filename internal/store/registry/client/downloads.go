package client

import (
	"context"
	"sync/atomic"
)

const (
	// From largeDownload, it matters which connection a request for a blob takes.
	largeDownload = 1 << 20
	// maxTrialDownload is the largest blob that is requested on the shared connection, to see if it is redirected.
	maxTrialDownload = 16 << 20
)

// downloads records whether a registry sends blobs itself. Most only redirect, and a redirect needs no
// separate connection.
type downloads struct {
	redirected atomic.Bool
	trying     atomic.Bool
	tried      chan struct{}
}

// expectDownload returns how much of a download the registry itself will send. The first
// large one finds out, and the others wait for that. Call done once it has answered.
func (s *Server) expectDownload(ctx context.Context, size int64) (expected int64, done func()) {
	d := &s.downloads
	switch {
	case d.redirected.Load():
		return 0, func() {}
	case size < largeDownload || size > maxTrialDownload || !s.multiplexed.Load():
		return size, func() {}
	case !d.trying.Swap(true):
		return 0, func() { close(d.tried) }
	}
	select {
	case <-d.tried:
	case <-ctx.Done():
	}
	if d.redirected.Load() {
		size = 0
	}
	return size, func() {}
}
