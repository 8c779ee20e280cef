// Package registry is the store for repositories in a registry that speaks the OCI distribution API.
package registry

import (
	"bytes"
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

// NewClient returns a client for the registry. It sends nothing yet.
func NewClient(conn Connection) *Client {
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

// request is one HTTP request that can be sent again.
type request struct {
	method string
	url    string // a path on the registry, or absolute
	header http.Header
	scopes []string
	body   func() (io.ReadCloser, error)
	size   int64
}

func (r request) withBytes(contentType string, data []byte) request {
	r.body = func() (io.ReadCloser, error) { return io.NopCloser(bytes.NewReader(data)), nil }
	r.size = int64(len(data))
	return r.with("Content-Type", contentType)
}

func (r request) with(name, value string) request {
	header := http.Header{}
	maps.Copy(header, r.header)
	header.Set(name, value)
	r.header = header
	return r
}

// answer is a successful response, read to its end.
type answer struct {
	status int
	header http.Header
	url    *url.URL
	length int64
	body   []byte
}

// errBodyTooLarge reports a response above the limit that the caller gave.
var errBodyTooLarge = errors.New("the answer is larger than the limit")

// call sends r, with retries. A limit of zero ignores the body.
func (c *Client) call(ctx context.Context, r request, limit int64) (got answer, err error) {
	err = retry(ctx, func() error {
		got, err = c.callOnce(ctx, r, limit)
		return err
	})
	return got, err
}

func (c *Client) callOnce(ctx context.Context, r request, limit int64) (answer, error) {
	resp, err := c.open(ctx, r)
	if err != nil {
		return answer{}, err
	}
	defer resp.Body.Close()
	got := answer{status: resp.StatusCode, header: resp.Header, url: resp.Request.URL, length: resp.ContentLength}
	if limit == 0 {
		_, _ = io.CopyN(io.Discard, resp.Body, maxErrorBody) // only so that the connection can be used again
		return got, nil
	}
	name := r.method + " " + transport.Redact(got.url)
	if got.length <= limit {
		if got.body, err = io.ReadAll(io.LimitReader(resp.Body, limit+1)); err != nil {
			return got, networkError{fmt.Errorf("%s: %w", name, err)}
		}
	}
	if max(got.length, int64(len(got.body))) > limit {
		return got, fmt.Errorf("%s: %w of %d MiB", name, errBodyTooLarge, limit>>20)
	}
	return got, nil
}

// open sends r once. A status other than 2xx is a *ResponseError. The request
// keeps its slot of the host's limit until the body is closed.
func (c *Client) open(ctx context.Context, r request) (*http.Response, error) {
	ctx, release, err := c.limit.Acquire(ctx)
	if err != nil {
		return nil, err
	}
	sent := time.Now()
	resp, err := c.sendInRightScheme(ctx, r)
	if err != nil {
		if answer := refusal(err); answer.pushesBack() {
			c.slowDown(sent, answer.retryAfter())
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
	if asked > maxRetryAfter {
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

func (c *Client) sendInRightScheme(ctx context.Context, r request) (*http.Response, error) {
	plain, known := c.plainHTTP.Load(), c.answered.Load()
	resp, err := c.send(ctx, r, plain)
	_, network := errors.AsType[networkError](err)
	switch {
	case known:
		return resp, err
	case !plain && errors.Is(err, http.ErrSchemeMismatch):
	case plain && (network || refusal(err).is(http.StatusBadRequest)) && !errors.Is(err, transport.ErrStalled) && c.portSpeaksTLS(ctx):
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

func (c *Client) send(ctx context.Context, r request, plain bool) (*http.Response, error) {
	base := &url.URL{Scheme: "https", Host: c.host}
	if plain {
		base.Scheme = "http"
	}
	target, err := base.Parse(r.url)
	if err != nil {
		return nil, redactedError{err}
	}
	if target.Host == c.host && !plain {
		target.Scheme = "https" // a registry behind a TLS proxy may hand out http links
	}
	req, err := http.NewRequestWithContext(auth.WithScopesForHost(ctx, c.host, r.scopes...), r.method, target.String(), nil)
	if err != nil {
		return nil, redactedError{err}
	}
	maps.Copy(req.Header, r.header)
	if c.authorization != "" && target.Host == c.host {
		req.Header.Set("Authorization", c.authorization)
	}
	if r.size > 0 {
		if req.Body, err = r.body(); err != nil {
			return nil, err
		}
		req.GetBody, req.ContentLength = r.body, r.size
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
	if resp.Request.Method != r.method {
		// A 301, 302 or 303 turns a write into a GET, whose success means nothing.
		_ = resp.Body.Close()
		return nil, fmt.Errorf("%s %s: redirected to %s without being carried out", r.method, transport.Redact(target), transport.Redact(resp.Request.URL))
	}
	return resp, nil
}

// Ping checks that the registry answers and accepts the credentials.
func (c *Client) Ping(ctx context.Context) error {
	_, err := c.call(ctx, request{method: http.MethodGet, url: "/v2/"}, 0)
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
