package client

import (
	"bytes"
	"io"
	"maps"
	"mime"
	"net/http"
	"net/url"
	"path"
	"strings"
)

// Request is one HTTP request that can be sent again.
type Request struct {
	Method string
	URL    string // a path on the registry, or absolute
	Header http.Header
	Scopes []string
	Body   func() (io.ReadCloser, error)
	Size   int64
	// Download is the size of the blob content that is asked for.
	Download int64
}

// WithBytes returns r with data as its body.
func (r Request) WithBytes(contentType string, data []byte) Request {
	r.Body = func() (io.ReadCloser, error) { return io.NopCloser(bytes.NewReader(data)), nil }
	r.Size = int64(len(data))
	return r.With("Content-Type", contentType)
}

// With returns r with one more header.
func (r Request) With(name, value string) Request {
	header := http.Header{}
	maps.Copy(header, r.Header)
	header.Set(name, value)
	r.Header = header
	return r
}

// isForManifest goes by the last but one part of the path, since a repository can be named manifests too.
func (r Request) isForManifest() bool {
	address, _, _ := strings.Cut(r.URL, "?")
	return path.Base(path.Dir(address)) == "manifests"
}

// Answer is a successful response, read to its end.
type Answer struct {
	Status int
	Header http.Header
	URL    *url.URL
	Length int64
	Body   []byte
}

// MediaType is the Content-Type without its parameters.
func (a Answer) MediaType() string {
	mediaType, _, _ := mime.ParseMediaType(a.Header.Get("Content-Type"))
	return mediaType
}

// DigestHeader is where a registry names the digest of what it serves or has stored.
const DigestHeader = "Docker-Content-Digest"
