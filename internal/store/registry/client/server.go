package client

import (
	"cmp"
	"context"
	"net/http"
	"net/url"
	"sync"
	"sync/atomic"
	"time"

	orasregistry "oras.land/oras-go/v2/registry"

	"github.com/affix-oci/affix/internal/notice"
	"github.com/affix-oci/affix/internal/parallel"
	"github.com/affix-oci/affix/internal/store/registry/transport"
)

// pushBackPause holds a host's requests after a 429 or 503 that names no wait.
const pushBackPause = 200 * time.Millisecond

// Connection says how to reach a registry.
type Connection struct {
	Registry  string
	PlainHTTP bool
	// EitherScheme allows a switch when the port turns out to speak the other one.
	EitherScheme bool
	Transport    transport.Config
	Hosts        *transport.Hosts
	// Concurrency, if set, replaces that of Hosts.
	Concurrency int
}

// Server is the connections to a registry, and what has been learned about it. Its clients share both.
type Server struct {
	registry, host string
	transport      *transport.Transport
	limit          *transport.Limit

	plainHTTP    atomic.Bool
	eitherScheme bool
	answered     atomic.Bool // the scheme is known to be right
	speaksTLS    parallel.Once[struct{}, bool]

	multiplexed atomic.Bool
	downloads   downloads
	pauseNotice sync.Once
	warnings    warnings
}

// Connect returns the server of a registry. It sends nothing yet.
func Connect(conn Connection) *Server {
	s := &Server{registry: conn.Registry, host: orasregistry.Reference{Registry: conn.Registry}.Host(), eitherScheme: conn.EitherScheme}
	s.transport, s.limit = transport.New(conn.Transport), cmp.Or(conn.Hosts, &transport.Hosts{}).LimitAt(s.host, conn.Concurrency)
	s.plainHTTP.Store(conn.PlainHTTP)
	s.downloads.tried = make(chan struct{})
	return s
}

func (s *Server) base(plain bool) *url.URL {
	if plain {
		return &url.URL{Scheme: "http", Host: s.host}
	}
	return &url.URL{Scheme: "https", Host: s.host}
}

// learnFrom records whether the registry redirects downloads, and whether it speaks HTTP/2.
func (s *Server) learnFrom(r Request, resp *http.Response) {
	if r.Download > 0 && resp.StatusCode < http.StatusBadRequest {
		s.downloads.redirected.Store(resp.StatusCode >= http.StatusMultipleChoices)
	}
	if resp.ProtoMajor >= 2 && !s.multiplexed.Swap(true) {
		s.limit.Multiplexed()
	}
}

func (s *Server) slowDown(ctx context.Context, sent time.Time, asked time.Duration) {
	if asked > MaxRetryAfter {
		return // the request fails instead
	}
	if asked >= 5*time.Second {
		s.pauseNotice.Do(func() {
			notice.Infof(ctx, "%s limits the request rate; waiting %s as it asks", s.host, asked.Round(time.Second))
		})
	}
	s.limit.PushedBack(sent, max(asked, pushBackPause))
}
