package client

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"net/url"
	"regexp"
	"strconv"
	"strings"

	"oras.land/oras-go/v2/registry/remote/auth"

	"github.com/affix-oci/affix/internal/store/registry/transport"
)

const maxRedirects = 10

// send follows r through redirects, and answers each host's challenges with that host's credentials.
func (c *Client) send(ctx context.Context, r Request, plain bool) (*http.Response, error) {
	base := c.server.base(plain)
	target, err := base.Parse(r.URL)
	if err != nil {
		return nil, redactedError{err}
	}
	for hop := range maxRedirects {
		resp, a, err := c.hop(ctx, r, target, base)
		if err != nil {
			return nil, a.withIdentity(err)
		}
		next, err := redirection(r, resp)
		switch {
		case err != nil:
			return nil, err
		case next != nil:
			target = next
			continue
		case r.Method == http.MethodHead && refusesHead(resp.StatusCode, hop > 0):
			discard(resp)
			return c.headByGet(ctx, r, plain)
		}
		c.server.warnings.show(ctx, c.server.host, resp.Header)
		if resp.StatusCode/100 != 2 {
			defer resp.Body.Close()
			refusal := readRefusal(resp)
			refusal.Redirected = hop > 0
			return nil, a.withIdentity(refusal)
		}
		return resp, nil
	}
	return nil, tooManyRedirects(r, target)
}

// hop sends r to one URL, through the authority for that.
func (c *Client) hop(ctx context.Context, r Request, target, base *url.URL) (*http.Response, *authority, error) {
	a, own := c.own, isOnRegistry(target, base)
	expected := r.Download
	if own {
		var done func()
		expected, done = c.server.expectDownload(ctx, r.Download)
		defer done()
	} else {
		a, r.Scopes = c.foreign(target, base), nil
	}
	resp, err := a.do(ctx, r.Scopes, func(authorization string) (*http.Response, error) {
		authorized := r
		if authorization != "" {
			authorized = r.With("Authorization", authorization)
		}
		resp, err := c.exchange(transport.WithDownload(ctx, expected), authorized, target, a.header)
		if err == nil && own {
			c.server.learnFrom(r, resp)
		}
		return resp, err
	})
	return resp, a, err
}

// exchange is one request and its answer, whatever that is.
func (c *Client) exchange(ctx context.Context, r Request, target *url.URL, header http.Header) (*http.Response, error) {
	req, err := http.NewRequestWithContext(ctx, r.Method, target.String(), nil)
	if err != nil {
		return nil, redactedError{err}
	}
	req.Header.Set("Accept-Encoding", "identity") // to say nothing would allow any
	maps.Copy(req.Header, header)
	maps.Copy(req.Header, r.Header)
	if r.Size > 0 {
		if req.Body, err = r.Body(); err != nil {
			return nil, err
		}
		req.GetBody, req.ContentLength = r.Body, r.Size
	}
	resp, err := c.server.transport.RoundTrip(req)
	if record, ok := errors.AsType[tls.RecordHeaderError](err); ok && string(record.RecordHeader[:]) == "HTTP/" {
		err = http.ErrSchemeMismatch
	}
	if err != nil {
		return nil, NetworkError{redactedError{fmt.Errorf("%s %s: %w", r.Method, transport.Redact(target), err)}}
	}
	return resp, nil
}

// redirection returns where r is to be sent next, if anywhere, and then closes resp.
func redirection(r Request, resp *http.Response) (*url.URL, error) {
	keepsMethod := resp.StatusCode == http.StatusTemporaryRedirect || resp.StatusCode == http.StatusPermanentRedirect
	moved := resp.StatusCode == http.StatusMovedPermanently || resp.StatusCode == http.StatusFound
	if !keepsMethod && !moved && resp.StatusCode != http.StatusSeeOther || resp.Header.Get("Location") == "" {
		return nil, nil
	}
	discard(resp)
	from := resp.Request.URL
	next, err := resp.Location()
	switch {
	case err != nil || next.Scheme != "https" && next.Scheme != "http" || next.Host == "":
		return nil, fmt.Errorf("%s %s: redirected to something other than an HTTP URL", r.Method, transport.Redact(from))
	case keepsMethod, r.Method == http.MethodGet, r.Method == http.MethodHead:
	case moved && strings.HasSuffix(next.Path, from.Path): // the same resource in another place
	default:
		// Most likely a page to log in on. To GET it would succeed, and mean nothing.
		return nil, fmt.Errorf("%s %s: redirected to %s without being carried out", r.Method, transport.Redact(from), transport.Redact(next))
	}
	return next, nil
}

func tooManyRedirects(r Request, last *url.URL) error {
	return fmt.Errorf("%s %s: gave up at the limit of %d redirects", r.Method, transport.Redact(last), maxRedirects)
}

var defaultPorts = map[string]string{"http": "80", "https": "443"}

// hostOf is the host of u in lower case, without its scheme's default port.
func hostOf(u *url.URL) string {
	return strings.TrimSuffix(strings.TrimSuffix(strings.ToLower(u.Host), ":"+defaultPorts[u.Scheme]), ":")
}

func originOf(u *url.URL) string { return u.Scheme + "://" + hostOf(u) }

// isOnRegistry reports whether u is on the registry at base. If so, it changes the scheme and host of
// u to those of base.
func isOnRegistry(u, base *url.URL) bool {
	// A registry behind a TLS proxy may hand out http links, even with the proxy's port.
	sameScheme := &url.URL{Scheme: base.Scheme, Host: u.Host}
	switch {
	case hostOf(u) != hostOf(base) && hostOf(sameScheme) != hostOf(base):
		return false
	case u.Scheme == base.Scheme || base.Scheme == "https":
		u.Scheme, u.Host = base.Scheme, base.Host
	}
	return true
}

var repositoryInPath = regexp.MustCompile(`^/v2/(.+)/(?:manifests|blobs|referrers|tags)/`)

// foreign returns the authority for a URL on another host. The registry's credentials and headers never go there.
func (c *Client) foreign(target, base *url.URL) *authority {
	host, repository := hostOf(target), ""
	if match := repositoryInPath.FindStringSubmatch(target.Path); match != nil {
		repository = match[1]
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	key := originOf(target) + "/" + repository
	if c.others[key] == nil {
		inTheClear := base.Scheme == "https" && target.Scheme != "https"
		c.others[key] = &authority{client: c, name: host, header: c.publicHeader(), credential: func(ctx context.Context) (auth.Credential, error) {
			if c.identity.Stored == nil || inTheClear {
				return auth.EmptyCredential, nil
			}
			return c.identity.Stored(ctx, host, repository)
		}}
	}
	return c.others[key]
}

// publicHeader leaves out the user's headers, since any of them may be a secret.
func (c *Client) publicHeader() http.Header {
	return http.Header{"User-Agent": c.identity.Header.Values("User-Agent")}
}

// refusesHead reports whether to try a GET after a HEAD failed. Storage services sign a URL for one method only.
func refusesHead(status int, redirected bool) bool {
	return status == http.StatusMethodNotAllowed || status == http.StatusNotImplemented ||
		redirected && (status == http.StatusForbidden || status == http.StatusBadRequest)
}

// headByGet learns what a HEAD would tell from a GET of the first byte.
func (c *Client) headByGet(ctx context.Context, r Request, plain bool) (*http.Response, error) {
	r.Method = http.MethodGet
	resp, err := c.send(ctx, r.With("Range", "bytes=0-0"), plain)
	if Refusal(err).MayRefuseRange() {
		resp, err = c.send(ctx, r, plain) // it is empty, or there are no ranges
	}
	if err != nil {
		return nil, err
	}
	discard(resp)
	if resp.StatusCode == http.StatusPartialContent {
		_, total, _ := strings.Cut(resp.Header.Get("Content-Range"), "/")
		if resp.ContentLength, err = strconv.ParseInt(total, 10, 64); err != nil {
			resp.ContentLength = -1
		}
	}
	return resp, nil
}
