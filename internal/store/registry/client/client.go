// Package client sends requests to a registry. It chooses HTTP or HTTPS, answers challenges, retries,
// follows pages, and turns refusals into errors.
package client

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"sync"
	"time"

	"oras.land/oras-go/v2/registry/remote/auth"

	"github.com/affix-oci/affix/internal/store/registry/transport"
)

// Identity is the credentials and headers to use at a registry.
type Identity struct {
	// Header goes to the registry and its token service, and nowhere else.
	Header http.Header
	// Credential is called for each challenged request.
	Credential func(context.Context) (auth.Credential, error)
	// Stored finds the credential for another registry that this one redirects to.
	Stored func(ctx context.Context, registry, repository string) (auth.Credential, error)
	// Forget, if set, is told of a credential that was refused, so that the next lookup starts afresh.
	Forget func(auth.Credential)
}

// Client sends requests to one registry, as one identity.
type Client struct {
	server           *Server
	identity         Identity
	own              *authority
	firstAnswer      firstAnswer
	warmUp           sync.Once
	invalidTagNotice sync.Once

	mu     sync.Mutex
	others map[string]*authority
	// longestPages holds, by address, the most names that a page without a link has had.
	longestPages map[string]int
}

// New returns an anonymous client with connections of its own. It sends nothing yet.
func New(conn Connection) *Client { return Connect(conn).As(Identity{}) }

// As returns a client with tokens of its own.
func (s *Server) As(identity Identity) *Client {
	c := &Client{server: s, identity: identity, others: map[string]*authority{}, longestPages: map[string]int{}}
	c.firstAnswer.arrived, c.firstAnswer.markArrived = context.WithCancel(context.Background())
	c.own = &authority{client: c, name: s.registry, header: identity.Header, credential: identity.Credential}
	if identity.Credential == nil {
		c.own.credential = func(context.Context) (auth.Credential, error) { return auth.EmptyCredential, nil }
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
	if limit == 0 && r.isForManifest() && isWebPage(got) {
		return Answer{}, fmt.Errorf("%s %s: the answer is a web page, as from a proxy or a login portal, and not that of a registry", r.Method, transport.Redact(got.URL))
	}
	if limit == 0 {
		_, _ = io.CopyN(io.Discard, resp.Body, maxErrorBody) // only so that the connection can be used again
		return got, nil
	}
	if got.Body, err = readBody(resp, limit); err == nil && isErrorDocument(got.Body) {
		return Answer{}, NetworkError{fmt.Errorf("%s %s: the registry answered %d with an error: %.200q", r.Method, transport.Redact(got.URL), got.Status, got.Body)}
	}
	return got, err
}

// isWebPage is for an answer about a manifest whose body is not read. Quay has this type on true answers, but with a digest or another status.
func isWebPage(a Answer) bool {
	return a.Status == http.StatusOK && a.MediaType() == "text/html" && a.Header.Get(DigestHeader) == ""
}

// isErrorDocument reports whether a body holds errors and nothing else. Some gateways send that with status 200.
func isErrorDocument(body []byte) bool {
	if len(body) > maxErrorBody || !bytes.Contains(body, []byte(`"errors"`)) {
		return false
	}
	var fields map[string][]json.RawMessage
	return json.Unmarshal(body, &fields) == nil && len(fields) == 1 && len(fields["errors"]) > 0
}

func readBody(resp *http.Response, limit int64) (body []byte, err error) {
	name := resp.Request.Method + " " + transport.Redact(resp.Request.URL)
	if resp.ContentLength <= limit {
		if body, err = io.ReadAll(io.LimitReader(resp.Body, limit+1)); err != nil {
			return nil, NetworkError{fmt.Errorf("%s: %w", name, err)}
		}
	}
	if max(resp.ContentLength, int64(len(body))) > limit {
		return nil, fmt.Errorf("%s: %w of %d MiB", name, ErrBodyTooLarge, limit>>20)
	}
	return body, nil
}

// Open sends r once. A status other than 2xx is a *ResponseError. The request
// keeps its slot of the host's limit until the body is closed.
func (c *Client) Open(ctx context.Context, r Request) (*http.Response, error) {
	ctx, release, err := c.Reserve(ctx)
	if err != nil {
		return nil, err
	}
	c.awaitFirstAnswer(ctx)
	sent := time.Now()
	resp, err := c.sendInRightScheme(ctx, r)
	c.firstAnswer.markArrived()
	if err != nil {
		if answer := Refusal(err); answer.PushesBack() {
			c.server.slowDown(ctx, sent, answer.RetryAfter())
		}
		release()
		return nil, err
	}
	c.server.limit.Succeeded()
	resp.Body = transport.OnClose(resp.Body, release)
	return resp, nil
}

// Host is the address that requests go to.
func (c *Client) Host() string { return c.server.host }

// Reserve takes a slot of the host's limit. Requests made with the returned context share it, and do not queue.
func (c *Client) Reserve(ctx context.Context) (reserved context.Context, release func(), err error) {
	return c.server.limit.Acquire(ctx)
}

// ReserveWith is Reserve for requests whose bodies come from source, which may be nil. It takes a slot of both hosts at once.
func (c *Client) ReserveWith(ctx context.Context, source *Client) (reserved context.Context, release func(), err error) {
	if source == nil {
		return c.Reserve(ctx)
	}
	return c.server.limit.AcquireWith(ctx, source.server.limit)
}

// Ping checks that the registry answers and accepts the credentials.
func (c *Client) Ping(ctx context.Context) error {
	_, err := c.Call(ctx, Request{Method: http.MethodGet, URL: "/v2/"}, 0)
	return err
}

// AuthScheme names how the registry has asked for credentials so far: none, basic or bearer.
func (c *Client) AuthScheme() string { return cmp.Or(c.own.lastChallenge().scheme, "none") }
