package client

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"oras.land/oras-go/v2/registry/remote/auth"

	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/store/registry/transport"
)

const maxTokenAnswer = 1 << 20

// grant is the answer of a token service.
type grant struct {
	Token       string `json:"token"`
	AccessToken string `json:"access_token"`
	// ExpiresIn is a number of seconds, which some services put in quotes.
	ExpiresIn json.RawMessage `json:"expires_in"`
}

func (g grant) value() string { return cmp.Or(g.Token, g.AccessToken) }

// expiry is a little early, so that no upload starts with a token that is about to expire.
func (g grant) expiry() time.Time {
	seconds, err := strconv.ParseUint(strings.Trim(string(g.ExpiresIn), `"`), 10, 32)
	if err != nil || seconds == 0 {
		return time.Time{}
	}
	return time.Now().Add(time.Duration(seconds) * time.Second / 10 * 9)
}

// badTokenRequest is a 400 from a token service.
type badTokenRequest struct{ error }

func (e badTokenRequest) Unwrap() error { return e.error }

// fetchToken makes one attempt, as Docker's token spec describes it.
func (a *authority) fetchToken(ctx context.Context, q tokenQuery, scopes []string) (grant, error) {
	c, cred := q.challenge, q.cred
	if cred.AccessToken != "" {
		return grant{Token: cred.AccessToken}, nil
	}
	realm, err := c.from.Parse(c.params["realm"])
	if err != nil {
		return grant{}, redactedError{fmt.Errorf("the token service is not named by a URL: %w", err)}
	}
	resp, err := a.askService(ctx, c.from, tokenRequest(realm, c.params["service"], cred, mainScopeFirst(auth.CleanScopes(scopes), q.resource)))
	if err != nil {
		return grant{}, err
	}
	defer resp.Body.Close()
	if resp.StatusCode/100 != 2 {
		answer := readRefusal(resp)
		if !answer.Final() {
			return grant{}, answer
		}
		// Not wrapped: a 404 from the token service must not pass for missing content.
		err := fault.Unauthorized.Errorf("could not get a token: %s", answer.Error())
		if answer.HasStatus(http.StatusBadRequest) {
			err = badTokenRequest{err}
		}
		return grant{}, err
	}
	body, err := readBody(resp, maxTokenAnswer)
	if errors.Is(err, ErrBodyTooLarge) {
		return grant{}, errors.New("could not get a token: " + err.Error()) // not wrapped, or it would pass for a manifest that is too large
	}
	if err != nil {
		return grant{}, err
	}
	var got grant
	if json.Unmarshal(body, &got) != nil || got.value() == "" {
		return grant{}, fmt.Errorf("could not get a token: the answer of %s contains no token", transport.Redact(realm))
	}
	return got, nil
}

// mainScopeFirst moves the scope for resource to the front, since some token services read no other.
func mainScopeFirst(scopes []string, resource string) []string {
	i := slices.IndexFunc(scopes, func(scope string) bool { return strings.HasPrefix(scope, resource) })
	if i < 0 {
		return scopes
	}
	return slices.Concat(scopes[i:i+1], scopes[:i], scopes[i+1:])
}

// tokenRequest trades an identity token by OAuth 2, and anything else by a GET.
func tokenRequest(realm *url.URL, service string, cred auth.Credential, scopes []string) Request {
	values := url.Values{}
	if service != "" {
		values.Set("service", service)
	}
	if cred.RefreshToken != "" {
		values.Set("grant_type", "refresh_token")
		values.Set("refresh_token", cred.RefreshToken)
		values.Set("client_id", "affix")
		if len(scopes) > 0 {
			values.Set("scope", strings.Join(scopes, " "))
		}
		return Request{Method: http.MethodPost, URL: realm.String()}.WithBytes("application/x-www-form-urlencoded", []byte(values.Encode()))
	}
	values["scope"] = scopes
	target := *realm
	target.RawQuery = strings.Trim(realm.RawQuery+"&"+values.Encode(), "&")
	r := Request{Method: http.MethodGet, URL: target.String()}
	if cred != auth.EmptyCredential {
		r = r.With("Authorization", basicAuthorization(cred))
	}
	return r
}

// askService follows the redirects of a token service, but lets no secret leave its origin.
func (a *authority) askService(ctx context.Context, registry *url.URL, r Request) (*http.Response, error) {
	target, err := url.Parse(r.URL)
	if err != nil {
		return nil, redactedError{err}
	}
	header := a.header
	for range maxRedirects {
		if err := checkRealm(ctx, target, registry); err != nil {
			return nil, fmt.Errorf("not asking %s for a token: %w", transport.Redact(target), err)
		}
		resp, err := a.client.exchange(ctx, r, target, header)
		if err != nil {
			return nil, err
		}
		next, err := redirection(r, resp)
		if next == nil {
			return resp, err
		}
		if originOf(next) != originOf(target) {
			if r.Size > 0 {
				return nil, fmt.Errorf("not sending the identity token on to %s", transport.Redact(next))
			}
			header, r.Header = a.client.publicHeader(), nil
		}
		target = next
	}
	return nil, tooManyRedirects(r, target)
}

// checkRealm stops a registry from directing credentials to plain HTTP, or to loopback, link-local or
// cloud metadata addresses.
func checkRealm(ctx context.Context, realm, registry *url.URL) error {
	if realm.Scheme != "https" && realm.Scheme != registry.Scheme {
		return errors.New("the registry uses HTTPS, and its token service does not")
	}
	if strings.EqualFold(realm.Hostname(), registry.Hostname()) {
		return nil
	}
	local := registry.Hostname() == "localhost" || net.ParseIP(registry.Hostname()).IsLoopback()
	addresses, _ := net.DefaultResolver.LookupNetIP(ctx, "ip", realm.Hostname()) // a proxy may know the name
	for _, address := range addresses {
		if isInternal(address) && (!local || !address.IsLoopback()) {
			return fmt.Errorf("%s is an internal address", address.Unmap())
		}
	}
	return nil
}

// Where IPv6 prefixes hold an IPv4 address: NAT64 and 6to4.
var embeddedAt = map[netip.Prefix]int{netip.MustParsePrefix("64:ff9b::/96"): 12, netip.MustParsePrefix("2002::/16"): 2}

func isInternal(address netip.Addr) bool {
	address = address.Unmap().WithZone("")
	for prefix, at := range embeddedAt {
		if prefix.Contains(address) {
			return isInternal(netip.AddrFrom4([4]byte(address.AsSlice()[at:])))
		}
	}
	return slices.ContainsFunc(auth.DefaultBlockedRealmPrefixes(), func(prefix netip.Prefix) bool { return prefix.Contains(address) })
}
