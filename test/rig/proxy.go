package rig

import (
	"context"
	"crypto/tls"
	"encoding/pem"
	"io"
	"log"
	"math/rand/v2"
	"net"
	"net/http"
	"net/http/httptest"
	"regexp"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"
)

// Habit changes how a registry answers.
type Habit func(next http.Handler) http.Handler

// Proxy is the front of a registry.
type Proxy struct {
	// Host is localhost:port.
	Host string
	// CA is the PEM certificate to trust, if the proxy speaks TLS.
	CA []byte
	// Up and Down count the bytes on the wire, from and to clients.
	Up, Down atomic.Int64
	// Rate limits each connection, in bytes a second. Zero is no limit.
	Rate atomic.Int64
	// RoundTrip is the distance of new connections, in nanoseconds. Handshakes pay it too.
	RoundTrip atomic.Int64

	backend                   http.Handler
	connections, manifestGETs atomic.Int64

	mu       sync.Mutex
	handler  http.Handler
	requests []string
	active   int
	peak     int
}

// Start serves a backend over HTTP. The first habit sees a request first.
func Start(t T, backend Backend, habits ...Habit) *Proxy { return start(t, backend, nil, habits) }

// StartTLS is Start over HTTPS, with a certificate for 127.0.0.1 and example.com.
func StartTLS(t T, backend Backend, config *tls.Config, habits ...Habit) *Proxy {
	return start(t, backend, config, habits)
}

func start(t T, backend Backend, config *tls.Config, habits []Habit) *Proxy {
	p := &Proxy{backend: backend(t)}
	p.SetHabits(habits...)
	server := httptest.NewUnstartedServer(p)
	server.Listener = meteredListener{server.Listener, p}
	server.Config.ErrorLog = log.New(io.Discard, "", 0)
	ctx, cancel := context.WithCancel(context.Background())
	server.Config.BaseContext = func(net.Listener) context.Context { return ctx }
	server.TLS = config
	if config == nil {
		server.Start()
		p.Host = strings.Replace(server.Listener.Addr().String(), "127.0.0.1", "localhost", 1)
	} else {
		server.StartTLS()
		p.Host = server.Listener.Addr().String()
		p.CA = pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: server.Certificate().Raw})
	}
	t.Cleanup(func() {
		cancel()
		server.CloseClientConnections()
		server.Close()
	})
	return p
}

// Behind is a backend that leads to the registry of p, past its habits.
func (p *Proxy) Behind(T) http.Handler { return p.backend }

// SetHabits replaces the habits, and starts the counts afresh.
func (p *Proxy) SetHabits(habits ...Habit) {
	handler := p.backend
	for _, habit := range slices.Backward(habits) {
		handler = habit(handler)
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	p.handler, p.requests, p.peak = handler, nil, 0
	p.connections.Store(0)
	p.manifestGETs.Store(0)
	p.Up.Store(0)
	p.Down.Store(0)
}

func (p *Proxy) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	p.mu.Lock()
	handler := p.handler
	p.requests = append(p.requests, describe(r))
	p.active++
	p.peak = max(p.peak, p.active)
	p.mu.Unlock()
	// A client may send its next request as soon as it has the answer, before the handler returns.
	answered := sync.OnceFunc(func() {
		p.mu.Lock()
		defer p.mu.Unlock()
		p.active--
	})
	defer answered()
	handler.ServeHTTP(onHeader(w, func(status int, _ http.Header) int {
		answered()
		if r.Method == http.MethodGet && strings.Contains(r.URL.Path, "/manifests/") && status != http.StatusUnauthorized {
			p.manifestGETs.Add(1)
		}
		return status
	}), r)
}

// describe is what patterns are matched against: method, URL and content type.
func describe(r *http.Request) string {
	return strings.TrimSpace(r.Method + " " + r.URL.RequestURI() + " " + r.Header.Get("Content-Type"))
}

// Count returns how many requests matched a pattern such as "PUT .*/manifests/".
func (p *Proxy) Count(pattern string) (count int) {
	matcher := regexp.MustCompile(pattern)
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, request := range p.requests {
		if matcher.MatchString(request) {
			count++
		}
	}
	return count
}

// Traffic is what clients have cost a registry.
type Traffic struct {
	Requests, Connections int
	// ManifestGETs is what Docker Hub meters: those that are not turned away for want of a token.
	ManifestGETs int
}

// Plus returns the sum of two counts.
func (t Traffic) Plus(other Traffic) Traffic {
	return Traffic{t.Requests + other.Requests, t.Connections + other.Connections, t.ManifestGETs + other.ManifestGETs}
}

// Traffic returns the counts since the habits were last set.
func (p *Proxy) Traffic() Traffic {
	return Traffic{p.Count(""), int(p.connections.Load()), int(p.manifestGETs.Load())}
}

// Peak is the most requests that awaited an answer at one time.
func (p *Proxy) Peak() int {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.peak
}

// Delay holds each request for a random time from least to most.
func Delay(least, most time.Duration) Habit {
	return On("", func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		time.Sleep(least + rand.N(most-least+1))
		next.ServeHTTP(w, r)
	})
}

type meteredListener struct {
	net.Listener
	proxy *Proxy
}

func (l meteredListener) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	if err != nil {
		return nil, err
	}
	l.proxy.connections.Add(1)
	if roundTrip := time.Duration(l.proxy.RoundTrip.Load()); roundTrip > 0 {
		conn = far(conn, roundTrip)
	}
	return &meteredConn{Conn: conn, proxy: l.proxy}, nil
}

type meteredConn struct {
	net.Conn
	proxy             *Proxy
	readDue, writeDue time.Time
}

func (c *meteredConn) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	c.proxy.Up.Add(int64(n))
	c.pace(&c.readDue, n)
	return n, err
}

func (c *meteredConn) Write(p []byte) (written int, err error) {
	for part := range slices.Chunk(p, 64<<10) {
		n, err := c.Conn.Write(part)
		c.proxy.Down.Add(int64(n))
		written += n
		if err != nil {
			return written, err
		}
		c.pace(&c.writeDue, n)
	}
	return written, nil
}

// CloseWrite lets the server end a refused upload without a reset.
func (c *meteredConn) CloseWrite() error {
	if tcp, ok := c.Conn.(*net.TCPConn); ok {
		return tcp.CloseWrite()
	}
	return nil
}

// pace sleeps until n more bytes are due. A little slack makes up for oversleeping.
func (c *meteredConn) pace(due *time.Time, n int) {
	const slack = 10 * time.Millisecond
	rate := c.proxy.Rate.Load()
	if rate == 0 {
		return
	}
	if earliest := time.Now().Add(-slack); due.Before(earliest) {
		*due = earliest
	}
	*due = due.Add(time.Duration(int64(n) * int64(time.Second) / rate))
	time.Sleep(time.Until(*due))
}
