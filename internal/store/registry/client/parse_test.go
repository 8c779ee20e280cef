package client

import (
	"io"
	"net/http"
	"net/url"
	"strings"
	"testing"
)

func TestNextLink(t *testing.T) {
	for header, want := range map[string]string{
		`</v2/a?last=b,c>; rel="next"`:      "/v2/a?last=b,c",
		`</a>; rel="prev", </b>; REL=next`:  "/b",
		`</docs>; rel="help"`:               "",
		`<https://example.com/a?page=2>`:    "https://example.com/a?page=2",
		`</a>; rel="nextdoor"; title="<b>"`: "",
	} {
		if got := (Answer{Header: http.Header{"Link": {header}}}).NextLink(); got != want {
			t.Errorf("%s: got %q", header, got)
		}
	}
}

func FuzzHeaders(f *testing.F) {
	f.Add(`</a>; rel=next`)
	f.Add("120")
	f.Fuzz(func(t *testing.T, value string) {
		if link := (Answer{Header: http.Header{"Link": {value}}}).NextLink(); link != "" && !strings.Contains(value, "<"+link+">") {
			t.Fatalf("the link %q", link)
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
