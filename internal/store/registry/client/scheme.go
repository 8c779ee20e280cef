package client

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net/http"
	"net/url"

	"github.com/affix-oci/affix/internal/store/registry/transport"
)

func (c *Client) sendInRightScheme(ctx context.Context, r Request) (*http.Response, error) {
	plain, known := c.server.plainHTTP.Load(), c.server.answered.Load()
	resp, err := c.send(ctx, r, plain)
	_, network := errors.AsType[NetworkError](err)
	switch {
	case known:
		return resp, err
	case !plain && errors.Is(err, http.ErrSchemeMismatch):
	case plain && (network || Refusal(err).HasStatus(http.StatusBadRequest)) && !errors.Is(err, transport.ErrStalled) && c.portSpeaksTLS(ctx):
		err = fmt.Errorf("%s: %w", c.server.host, ErrPortSpeaksTLS)
	default:
		if !network {
			c.server.answered.Store(true)
		}
		return resp, err
	}
	if !c.server.eitherScheme {
		return nil, err
	}
	c.server.plainHTTP.Store(!plain)
	return c.send(ctx, r, !plain)
}

// portSpeaksTLS tries a handshake, since TLS servers reject plain HTTP in many different ways.
func (c *Client) portSpeaksTLS(ctx context.Context) bool {
	speaksTLS, _ := c.server.speaksTLS.Get(struct{}{}, func() (bool, error) {
		address := url.URL{Scheme: "https", Host: c.server.host, Path: "/v2/"}
		req, err := http.NewRequestWithContext(ctx, http.MethodHead, address.String(), nil)
		if err != nil || address.Port() == "" { // without a port, HTTPS is another listener
			return false, nil
		}
		resp, err := c.server.transport.RoundTrip(req)
		if err == nil {
			_ = resp.Body.Close()
		}
		_, untrusted := errors.AsType[*tls.CertificateVerificationError](err)
		return err == nil || untrusted, ctx.Err()
	})
	return speaksTLS
}
