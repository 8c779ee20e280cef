// Package client sends requests to a registry. It settles the scheme, answers
// challenges, retries, follows pages, and turns refusals into errors.
package client

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/url"
	"sync"
	"sync/atomic"
	"time"

	"github.com/sirupsen/logrus"
	orasregistry "oras.land/oras-go/v2/registry"
	"oras.land/oras-go/v2/registry/remote/auth"

	"github.com/affix-oci/affix/internal/fault"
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
	Header       http.Header
	Credential   func(context.Context) (auth.Credential, error)
}

// Client sends requests to one registry.
type Client struct {
	registry, host string
	auth           *auth.Client
	authorization  string // given by the user as a header
	limit          *transport.Limit
	plainHTTP      atomic.Bool
	eitherScheme   bool
	answered       atomic.Bool // the scheme is known to be right
	hasCredential  atomic.Bool
	tlsProbe       sync.Once
	speaksTLS      bool
	pauseNotice    sync.Once
	warnings       warnings
}

// New returns a client for the registry. It sends nothing yet.
func New(conn Connection) *Client {
	c := &Client{registry: conn.Registry, host: orasregistry.Reference{Registry: conn.Registry}.Host(), eitherScheme: conn.EitherScheme}
	c.limit = cmp.Or(conn.Hosts, &transport.Hosts{}).Limit(c.host)
	c.plainHTTP.Store(conn.PlainHTTP)
	header := conn.Header.Clone()
	c.authorization = header.Get("Authorization")
	header.Del("Authorization")
	c.auth = &auth.Client{
		Client:   &http.Client{Transport: transport.New(conn.Transport)},
		Header:   header,
		Cache:    auth.NewCache(),
		ClientID: "affix",
		Credential: func(ctx context.Context, host string) (auth.Credential, error) {
			if host != c.host || conn.Credential == nil {
				return auth.EmptyCredential, nil
			}
			cred, err := conn.Credential(ctx)
			c.hasCredential.Store(cred != auth.EmptyCredential)
			return cred, err
		},
	}
	return c
}

// ErrBodyTooLarge reports a response above the limit that the caller gave.
var ErrBodyTooLarge = errors.New("the answer is larger than the limit")

// Call sends r, with retries. A limit of zero ignores the body.
func (c *Client) Call(ctx context.Context, r Request, limit int64) (got Answer, err error) {
	err = Retry(ctx, func() error {
		got, err = c.CallOnce(ctx, r, limit)
		return err
	})
	return got, err
}

// CallOnce is Call with a single attempt.
func (c *Client) CallOnce(ctx context.Context, r Request, limit int64) (Answer, error) {
	resp, err := c.Open(ctx, r)
	if err != nil {
		return Answer{}, err
	}
	defer resp.Body.Close()
	got := Answer{Status: resp.StatusCode, Header: resp.Header, URL: resp.Request.URL, Length: resp.ContentLength}
	if limit == 0 {
		_, _ = io.CopyN(io.Discard, resp.Body, maxErrorBody) // only so that the connection can be used again
		return got, nil
	}
	name := r.Method + " " + transport.Redact(got.URL)
	if got.Length <= limit {
		if got.Body, err = io.ReadAll(io.LimitReader(resp.Body, limit+1)); err != nil {
			return got, NetworkError{fmt.Errorf("%s: %w", name, err)}
		}
	}
	if max(got.Length, int64(len(got.Body))) > limit {
		return got, fmt.Errorf("%s: %w of %d MiB", name, ErrBodyTooLarge, limit>>20)
	}
	return got, nil
}

// Open sends r once. A status other than 2xx is a *ResponseError. The request
// keeps its slot of the host's limit until the body is closed.
func (c *Client) Open(ctx context.Context, r Request) (*http.Response, error) {
	ctx, release, err := c.limit.Acquire(ctx)
	if err != nil {
		return nil, err
	}
	sent := time.Now()
	resp, err := c.sendInRightScheme(ctx, r)
	if err != nil {
		if answer := Refusal(err); answer.PushesBack() {
			c.slowDown(sent, answer.RetryAfter())
		}
		release()
		if fault.Unauthorized.Matches(err) {
			err = &AuthError{err, c.registry, c.hasCredential.Load() || c.authorization != ""}
		}
		return nil, err
	}
	c.limit.Succeeded()
	resp.Body = releasingBody{resp.Body, release}
	return resp, nil
}

func (c *Client) slowDown(sent time.Time, asked time.Duration) {
	if asked > MaxRetryAfter {
		return // the request fails instead
	}
	if asked >= 5*time.Second {
		c.pauseNotice.Do(func() {
			logrus.Infof("%s limits the request rate; waiting %s as it asks", c.host, asked.Round(time.Second))
		})
	}
	c.limit.PushedBack(sent, max(asked, pushBackPause))
}

type releasingBody struct {
	io.ReadCloser
	release func()
}

func (b releasingBody) Close() error {
	defer b.release()
	return b.ReadCloser.Close()
}

func (c *Client) sendInRightScheme(ctx context.Context, r Request) (*http.Response, error) {
	plain, known := c.plainHTTP.Load(), c.answered.Load()
	resp, err := c.send(ctx, r, plain)
	_, network := errors.AsType[NetworkError](err)
	switch {
	case known:
		return resp, err
	case !plain && errors.Is(err, http.ErrSchemeMismatch):
	case plain && (network || Refusal(err).HasStatus(http.StatusBadRequest)) && !errors.Is(err, transport.ErrStalled) && c.portSpeaksTLS(ctx):
		err = fmt.Errorf("%s: %w", c.host, ErrPortSpeaksTLS)
	default:
		if !network {
			c.answered.Store(true)
		}
		return resp, err
	}
	if !c.eitherScheme {
		return nil, err
	}
	c.plainHTTP.Store(!plain)
	return c.send(ctx, r, !plain)
}

// portSpeaksTLS tries a handshake, since servers have no one way to turn down plain HTTP.
func (c *Client) portSpeaksTLS(ctx context.Context) bool {
	c.tlsProbe.Do(func() {
		address := url.URL{Scheme: "https", Host: c.host, Path: "/v2/"}
		req, err := http.NewRequestWithContext(ctx, http.MethodHead, address.String(), nil)
		if err != nil || address.Port() == "" { // without a port, HTTPS is another listener
			return
		}
		resp, err := c.auth.Client.Transport.RoundTrip(req)
		if err == nil {
			_ = resp.Body.Close()
		}
		_, untrusted := errors.AsType[*tls.CertificateVerificationError](err)
		c.speaksTLS = err == nil || untrusted
	})
	return c.speaksTLS
}

func (c *Client) send(ctx context.Context, r Request, plain bool) (*http.Response, error) {
	base := &url.URL{Scheme: "https", Host: c.host}
	if plain {
		base.Scheme = "http"
	}
	target, err := base.Parse(r.URL)
	if err != nil {
		return nil, redactedError{err}
	}
	if target.Host == c.host && !plain {
		target.Scheme = "https" // a registry behind a TLS proxy may hand out http links
	}
	req, err := http.NewRequestWithContext(auth.WithScopesForHost(ctx, c.host, r.Scopes...), r.Method, target.String(), nil)
	if err != nil {
		return nil, redactedError{err}
	}
	maps.Copy(req.Header, r.Header)
	if c.authorization != "" && target.Host == c.host {
		req.Header.Set("Authorization", c.authorization)
	}
	if r.Size > 0 {
		if req.Body, err = r.Body(); err != nil {
			return nil, err
		}
		req.GetBody, req.ContentLength = r.Body, r.Size
	}
	resp, err := c.auth.Do(req)
	if err != nil {
		return nil, transportFailure(err)
	}
	c.warnings.show(c.host, resp.Header)
	if resp.StatusCode/100 != 2 {
		defer resp.Body.Close()
		return nil, readRefusal(resp)
	}
	if resp.Request.Method != r.Method {
		// A 301, 302 or 303 turns a write into a GET, whose success means nothing.
		_ = resp.Body.Close()
		return nil, fmt.Errorf("%s %s: redirected to %s without being carried out", r.Method, transport.Redact(target), transport.Redact(resp.Request.URL))
	}
	return resp, nil
}

// Host is the address that requests go to.
func (c *Client) Host() string { return c.host }

// Reserve takes a slot of the host's limit. Requests made with the returned context share it, and do not queue.
func (c *Client) Reserve(ctx context.Context) (reserved context.Context, release func(), err error) {
	return c.limit.Acquire(ctx)
}

// Ping checks that the registry answers and accepts the credentials.
func (c *Client) Ping(ctx context.Context) error {
	_, err := c.Call(ctx, Request{Method: http.MethodGet, URL: "/v2/"}, 0)
	return err
}

// AuthScheme names how the registry has asked for credentials so far: none, basic or bearer.
func (c *Client) AuthScheme(ctx context.Context) string {
	switch scheme, _ := c.auth.Cache.GetScheme(ctx, c.host); scheme {
	case auth.SchemeBasic:
		return "basic"
	case auth.SchemeBearer:
		return "bearer"
	default:
		return "none"
	}
}
