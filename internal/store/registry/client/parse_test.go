package client

import (
	"io"
	"net/http"
	"net/url"
	"strings"
	"testing"
	"time"
)

func TestNextLink(t *testing.T) {
	for header, want := range map[string]string{
		`</v2/a?last=b,c>; rel="next"`:              "/v2/a?last=b,c",
		`</a>; rel="prev", </b>; REL=next`:          "/b",
		`</a>; rel="last next"`:                     "/a",
		`</a>; title="x, </b>; rel=next"; rel=prev`: "",
		`</a>; title="\"; rel=prev"; rel = next`:    "/a",
		`</a>; rel=prev; rel=next`:                  "",
		`</a>; type="related", </b>;rel="next"`:     "/b",
		`</a>; rel=next; anchor="/other"`:           "",
		`</a>; rel="next-archive"`:                  "",
		`/v2/a?n=1&last=b; rel=next`:                "/v2/a?n=1&last=b",
		`/a; rel=prev, /b; rel="next"`:              "/b",
		`</a>; rel='next'`:                          "/a",
		`nonsense`:                                  "",
		`</docs>; rel="help"`:                       "",
		`<https://example.com/a?page=2>`:            "https://example.com/a?page=2",
		`</a>; rel="nextdoor"; title="<b>"`:         "",
	} {
		if got := (Answer{Header: http.Header{"Link": {header}}}).NextLink(); got != want {
			t.Errorf("%s: got %q", header, got)
		}
	}
}

func TestBestChallenge(t *testing.T) {
	for lines, want := range map[string]string{
		"Negotiate\nBasic realm=x":                                         "basic x ",
		`Negotiate, Basic realm="x"`:                                       "basic x ",
		`Negotiate YWJj==, NTLM basic, Digest realm="y", qop="a,b"`:        "  ",
		`Negotiate a/b+c==,BASIC`:                                          "basic  ",
		`Basic realm="x", Bearer realm="y",scope="repository:a:pull,push"`: "bearer y repository:a:pull,push",
		`Bearer REALM = "a\"b" , scope=c, Basic realm=x`:                   `bearer a"b c`,
		`Bearer realm=https://a.test/token?x=y,service=z`:                  "bearer https://a.test/token?x=y ",
		`Bearer realm="y" scope="z"`:                                       "bearer y z",
		`Bearer error="no realm", Basic realm=x`:                           "basic x ",
		`Other note="Basic realm=x, Bearer realm=y"`:                       "  ",
	} {
		c, _ := bestChallenge(http.Header{"Www-Authenticate": strings.Split(lines, "\n")})
		if got := c.scheme + " " + c.params["realm"] + " " + c.params["scope"]; got != want {
			t.Errorf("%s: got %q, want %q", lines, got, want)
		}
	}
}

func TestWhichURLsAreTheRegistrys(t *testing.T) {
	for _, c := range [][3]string{
		{"https://a.test", "https://a.test:443/x", "https://a.test/x"},
		{"https://a.test:443", "https://A.test/x", "https://a.test:443/x"},
		{"https://a.test", "http://a.test:80/x", "https://a.test/x"},
		{"https://a.test", "http://a.test:443/x", "https://a.test/x"},
		{"https://a.test:5000", "http://a.test:5000/x", "https://a.test:5000/x"},
		{"http://a.test", "http://a.test:80/x", "http://a.test/x"},
		{"http://a.test", "https://a.test:443/x", "https://a.test:443/x"},
		{"https://[::1]", "https://[::1]:443/x", "https://[::1]/x"},
		{"https://a.test", "https://a.test:8443/x", ""},
		{"https://a.test:5000", "https://a.test/x", ""},
		{"https://a.test", "https://cdn.a.test/x", ""},
	} {
		base, _ := url.Parse(c[0])
		u, _ := url.Parse(c[1])
		if own := isOnRegistry(u, base); own != (c[2] != "") || own && u.String() != c[2] {
			t.Errorf("%s on %s: %t, as %s", c[1], c[0], own, u)
		}
	}
}

// Only addresses are compared here; nothing is looked up or sent.
func TestWhichTokenServicesAreAsked(t *testing.T) {
	for pair, want := range map[[2]string]bool{
		{"https://a.test", "https://a.test:8443/token"}:          true,
		{"http://localhost:5000", "http://127.0.0.1:5001/token"}: true,
		{"https://a.test", "http://a.test/token"}:                false,
		{"https://a.test", "https://127.0.0.1/token"}:            false,
		{"https://a.test", "https://[64:ff9b::7f00:1]/token"}:    false,
	} {
		registry, _ := url.Parse(pair[0])
		realm, _ := url.Parse(pair[1])
		if err := checkRealm(t.Context(), realm, registry); (err == nil) != want {
			t.Errorf("%s: %v", pair, err)
		}
	}
}

func TestRetryAfterGoesByTheServersClock(t *testing.T) {
	header := http.Header{"Date": {"Sun, 06 Nov 1994 08:49:37 GMT"}, "Retry-After": {"Sun, 06 Nov 1994 08:49:44 GMT"}}
	if got := (&ResponseError{Header: header}).RetryAfter(); got != 7*time.Second {
		t.Fatal(got)
	}
}

func FuzzHeaders(f *testing.F) {
	f.Add(`</a>; rel=next`)
	f.Add("120")
	f.Add(`Negotiate a==, Bearer realm="x\"",scope=y`)
	f.Fuzz(func(t *testing.T, value string) {
		if link := (Answer{Header: http.Header{"Link": {value}}}).NextLink(); link != "" && !strings.Contains(strings.ReplaceAll(value, `\`, ""), strings.ReplaceAll(link, `\`, "")) {
			t.Fatalf("the link %q", link)
		}
		if c, found := bestChallenge(http.Header{"Www-Authenticate": {value}}); found && !strings.Contains(strings.ToLower(value), c.scheme) {
			t.Fatalf("the scheme %q", c.scheme)
		}
		if wait := (&ResponseError{Header: http.Header{"Retry-After": {value}}}).RetryAfter(); wait < 0 {
			t.Fatalf("the wait %s", wait)
		}
	})
}

func FuzzRefusalsAreShortAndHoldNoQuery(f *testing.F) {
	f.Add(`{"errors":[{"code":"DENIED","message":"no","detail":{"url":"URL"}}]}`)
	f.Add("could not get URL\n")
	f.Add(`<Error><Url>URL</Url></Error>`)
	f.Fuzz(func(t *testing.T, body string) {
		if strings.Contains(body, "secret") {
			return
		}
		address, _ := url.Parse("https://user:secret@example.com/blob?signature=secret")
		body = strings.ReplaceAll(body, "URL", "https://example.com/blob?signature=secret")
		text := readRefusal(&http.Response{StatusCode: http.StatusForbidden, Request: &http.Request{URL: address}, Body: io.NopCloser(strings.NewReader(body))}).Error()
		if len(text) > 2*maxErrorMessage || strings.Contains(text, "\n") || strings.Contains(text, "secret") {
			t.Fatalf("%q", text)
		}
	})
}
