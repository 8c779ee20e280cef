package budget

import (
	"context"
	"sync"
	"time"
)

// idlePoll is how often idle connections are closed while there is no room. Nothing tells when one turns idle.
const idlePoll = 10 * time.Millisecond

// ConnectionPool keeps connections open for later requests.
type ConnectionPool interface{ CloseIdleConnections() }

type connections struct {
	open  chan struct{}
	pools sync.Map
}

// Connection waits until pool may open another. To make room, it closes the idle
// connections of all pools. There are some, since Requests is below the limit.
func (b *Budget) Connection(ctx context.Context, pool ConnectionPool) (release func(), err error) {
	c := &b.connections
	c.pools.Store(pool, true)
	release = sync.OnceFunc(func() { <-c.open })
	select {
	case c.open <- struct{}{}:
		return release, nil
	default:
	}
	for {
		for pool := range c.pools.Range {
			pool.(ConnectionPool).CloseIdleConnections()
		}
		select {
		case c.open <- struct{}{}:
			return release, nil
		case <-time.After(idlePoll):
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}
