package registry

import (
	"fmt"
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
		if got := nextLink(http.Header{"Link": {header}}); got != want {
			t.Errorf("%s: got %q", header, got)
		}
	}
}

func FuzzHeaders(f *testing.F) {
	f.Add(`</a>; rel=next`)
	f.Add("bytes=0-99")
	f.Add("0-0")
	f.Fuzz(func(t *testing.T, value string) {
		if link := nextLink(http.Header{"Link": {value}}); link != "" && !strings.Contains(value, "<"+link+">") {
			t.Fatalf("the link %q", link)
		}
		if offset, ok := parseOffset(value); ok && (offset < 2 || !strings.HasSuffix(value, fmt.Sprint(offset-1))) {
			t.Fatalf("the offset %d", offset)
		}
		if wait := (&ResponseError{header: http.Header{"Retry-After": {value}}}).retryAfter(); wait < 0 {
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
