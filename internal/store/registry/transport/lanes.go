package transport

import (
	"context"
	"crypto/tls"
	"errors"
	"io"
	"net/http"
	"net/http/httptrace"
	"sync"
	"sync/atomic"
)

const (
	// Up to smallTransfer bytes, a request always takes the shared connection.
	smallTransfer = 64 << 10
	// sharedBytes limits the total size of the larger bodies that are on the shared connection at one
	// time. Above about that size, a separate connection is worth its handshakes.
	sharedBytes = 1 << 20
)

type downloadKey struct{}

// WithDownload says how many bytes the answer to a request will hold.
func WithDownload(ctx context.Context, size int64) context.Context {
	return context.WithValue(ctx, downloadKey{}, size)
}

// lanes chooses the connection for a request. Small requests share one HTTP/2 connection to each host.
// Large transfers get HTTP/1.1 connections of their own, since on a shared one they would split its
// window and its rate.
type lanes struct {
	own *http.Transport

	mu     sync.Mutex
	shared map[string]*lane
	// registry is the first lane. Token services and storage come later.
	registry *lane
	// clones holds the transports of all lanes, the abandoned ones too.
	clones []*http.Transport
}

// lane is the shared connection to a host, or a pool if the host has no HTTP/2.
type lane struct {
	transport *http.Transport
	bytes     atomic.Int64

	// The first request dials alone, or each would open a connection only to drop it.
	dialing   atomic.Bool
	dialed    chan struct{}
	endDial   func()
	noHTTP2   atomic.Bool
	connected atomic.Bool
}

func (l *lanes) to(host string) *lane {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.shared[host] == nil {
		transport, dialed := l.own.Clone(), make(chan struct{})
		transport.ForceAttemptHTTP2, transport.TLSNextProto = true, nil
		l.shared[host] = &lane{transport: transport, dialed: dialed, endDial: sync.OnceFunc(func() { close(dialed) })}
		l.clones = append(l.clones, transport)
		if l.registry == nil {
			l.registry = l.shared[host]
		} else if l.registry.noHTTP2.Load() {
			l.shared[host].endDial() // if the registry has no HTTP/2, its storage hardly will, so do not wait to share
		}
	}
	return l.shared[host]
}

// CloseIdleConnections implements budget.ConnectionPool.
func (l *lanes) CloseIdleConnections() {
	l.mu.Lock()
	clones := l.clones
	l.mu.Unlock()
	for _, transport := range clones {
		transport.CloseIdleConnections()
	}
	l.own.CloseIdleConnections()
}

// abandon makes the next request to host dial anew.
func (l *lanes) abandon(host string, old *lane) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.shared[host] == old {
		delete(l.shared, host)
	}
}

func (l *lanes) RoundTrip(req *http.Request) (*http.Response, error) {
	if req.URL.Scheme != "https" {
		return l.own.RoundTrip(req)
	}
	loadRoots()
	ctx, host := req.Context(), req.URL.Host
	lane := l.to(host)
	download, _ := ctx.Value(downloadKey{}).(int64)
	leave, admitted := lane.admit(max(req.ContentLength, download))
	if !admitted {
		return l.own.RoundTrip(req)
	}
	done := sync.OnceFunc(func() {
		leave()
		// Cancelling a stream keeps its connection, which may be the thing that stalled.
		if errors.Is(context.Cause(ctx), ErrStalled) && !lane.noHTTP2.Load() {
			l.abandon(host, lane)
		}
	})
	resp, err := lane.send(req)
	if err != nil {
		done()
		if !lane.connected.Load() {
			l.abandon(host, lane)
		}
		return nil, err
	}
	resp.Body = OnClose(resp.Body, done)
	return resp, nil
}

func (l *lane) admit(size int64) (leave func(), admitted bool) {
	if size <= smallTransfer || l.noHTTP2.Load() {
		return func() {}, true
	}
	leave = func() { l.bytes.Add(-size) }
	if l.bytes.Add(size) > sharedBytes {
		leave()
		return nil, false
	}
	return leave, true
}

func (l *lane) send(req *http.Request) (*http.Response, error) {
	if l.dialing.Swap(true) {
		select {
		case <-l.dialed:
		case <-req.Context().Done(): // the transport reports it, and closes the body
		}
		return l.transport.RoundTrip(req)
	}
	defer l.endDial()
	trace := &httptrace.ClientTrace{GotConn: func(info httptrace.GotConnInfo) {
		conn, secure := info.Conn.(*tls.Conn)
		l.noHTTP2.Store(!secure || conn.ConnectionState().NegotiatedProtocol != "h2")
		l.connected.Store(true)
		l.endDial()
	}}
	return l.transport.RoundTrip(req.WithContext(httptrace.WithClientTrace(req.Context(), trace)))
}

// Multiplexes waits for the first connection to an HTTPS host, which a request
// must be about to open, and reports whether it carries many requests at once.
func (t *Transport) Multiplexes(ctx context.Context, host string) bool {
	lane := t.lanes.to(host)
	select {
	case <-lane.dialed:
		return lane.connected.Load() && !lane.noHTTP2.Load()
	case <-ctx.Done():
		return false
	}
}

// OnClose returns a body that calls then after it is closed.
func OnClose(body io.ReadCloser, then func()) io.ReadCloser { return closeHook{body, then} }

type closeHook struct {
	io.ReadCloser
	then func()
}

func (b closeHook) Close() error {
	defer b.then()
	return b.ReadCloser.Close()
}
