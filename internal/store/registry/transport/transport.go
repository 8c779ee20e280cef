// Package transport makes the HTTP connections to registries and limits how hard they are pressed.
package transport

import (
	"context"
	"crypto/tls"
	"net"
	"net/http"
	"net/url"
	"time"

	"github.com/sirupsen/logrus"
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

// New returns a transport that gives up on silent connections and logs at debug level.
func New(cfg Config) http.RoundTripper {
	dialer := &net.Dialer{KeepAlive: 30 * time.Second}
	// HTTP/2 stays off: it would put parallel transfers on a single connection.
	base := &http.Transport{
		Proxy: http.ProxyFromEnvironment,
		DialContext: func(ctx context.Context, network, address string) (net.Conn, error) {
			if mapped, ok := cfg.Resolve[address]; ok {
				address = mapped
			}
			return dialer.DialContext(ctx, network, address)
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
	return logging{stallGuard{base, cfg.StallTimeout}}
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
