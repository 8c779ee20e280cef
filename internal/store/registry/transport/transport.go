// Package transport makes the HTTP connections to registries, and limits the requests in flight to each.
package transport

import (
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"sync"
	"time"

	"github.com/sirupsen/logrus"

	"github.com/affix-oci/affix/internal/budget"
)

// DefaultStallTimeout is how long a connection may stay silent.
const DefaultStallTimeout = 20 * time.Second

// Config says how to connect.
type Config struct {
	TLS *tls.Config
	// Resolve maps a host:port to the address:port to dial instead.
	Resolve      map[string]string
	StallTimeout time.Duration
}

// Transport picks a connection for each request, gives up on silent ones, and logs at debug level.
type Transport struct {
	http.RoundTripper
	lanes *lanes
}

// loadRoots reads the system's certificate authorities, which would otherwise hold up the first handshake.
var loadRoots = sync.OnceFunc(func() {
	go func() { _, _ = x509.SystemCertPool() }()
})

// New returns a transport without connections.
func New(cfg Config) *Transport {
	l := &lanes{shared: map[string]*lane{}}
	l.own = &http.Transport{
		Proxy:                  http.ProxyFromEnvironment,
		OnProxyConnectResponse: checkTunnel,
		DialContext: func(ctx context.Context, network, address string) (net.Conn, error) {
			return dial(ctx, l, network, cmp.Or(cfg.Resolve[address], address))
		},
		TLSClientConfig:        cfg.TLS,
		MaxIdleConnsPerHost:    2 * DefaultConcurrency,
		IdleConnTimeout:        90 * time.Second,
		ExpectContinueTimeout:  time.Second,
		DisableCompression:     true,
		MaxResponseHeaderBytes: 1 << 20,
	}
	if cfg.StallTimeout == 0 {
		cfg.StallTimeout = DefaultStallTimeout
	}
	return &Transport{logging{stallGuard{l, cfg.StallTimeout}}, l}
}

// ProxyError is a proxy's refusal to connect to a host.
type ProxyError struct {
	Proxy  string
	Status int
}

func (e *ProxyError) Error() string {
	return fmt.Sprintf("the proxy %s answered %d %s", e.Proxy, e.Status, http.StatusText(e.Status))
}

func checkTunnel(_ context.Context, proxy *url.URL, _ *http.Request, resp *http.Response) error {
	if resp.StatusCode == http.StatusOK {
		return nil
	}
	return &ProxyError{proxy.Host, resp.StatusCode}
}

// dial opens a connection that counts against the budget until it is closed.
func dial(ctx context.Context, pool budget.ConnectionPool, network, address string) (net.Conn, error) {
	release, err := budget.From(ctx).Connection(ctx, pool)
	if err != nil {
		return nil, err
	}
	conn, err := (&net.Dialer{KeepAlive: 30 * time.Second}).DialContext(ctx, network, address)
	if err != nil {
		release()
		return nil, err
	}
	return &countedConn{conn, release}, nil
}

type countedConn struct {
	net.Conn
	release func()
}

func (c *countedConn) Close() error {
	defer c.release()
	return c.Conn.Close()
}

// Redact drops the parts of a URL that can hold secrets: user, query and fragment.
func Redact(u *url.URL) string {
	return (&url.URL{Scheme: u.Scheme, Host: u.Host, Path: u.Path}).String()
}

// Only these are logged, since any other header, custom ones above all, may hold a secret.
var loggedHeaders = []string{
	"Content-Type", "Content-Length", "Content-Range", "Range", "Docker-Content-Digest",
	"OCI-Subject", "OCI-Filters-Applied", "OCI-Chunk-Min-Length", "ETag", "If-Match", "Retry-After",
}

type logging struct{ next http.RoundTripper }

func (l logging) RoundTrip(req *http.Request) (*http.Response, error) {
	if !logrus.IsLevelEnabled(logrus.DebugLevel) {
		return l.next.RoundTrip(req)
	}
	name := req.Method + " " + Redact(req.URL)
	logrus.Debugf("--> %s%s", name, describe(req.Header))
	start := time.Now()
	resp, err := l.next.RoundTrip(req)
	if err != nil {
		logrus.Debugf("<-- %s: %v", name, err)
		return nil, err
	}
	logrus.Debugf("<-- %s: %s in %s%s", name, resp.Status, time.Since(start).Round(time.Millisecond), describe(resp.Header))
	return resp, nil
}

func describe(header http.Header) (text string) {
	for _, name := range loggedHeaders {
		if value := header.Get(name); value != "" {
			text += " [" + name + ": " + value + "]"
		}
	}
	return text
}
