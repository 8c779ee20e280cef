package connect

import (
	"cmp"
	"context"
	"net"
	"net/http"
	"regexp"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"oras.land/oras-go/v2/registry/remote/auth"

	"github.com/affix-oci/affix/internal/credential"
	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/reference"
	"github.com/affix-oci/affix/internal/store/registry/transport"
	"github.com/affix-oci/affix/internal/version"
)

// Network is what both sides of a copy share.
type Network struct {
	Hosts        transport.Hosts
	StallTimeout time.Duration
	// Resolve and Configs are added to those of each side.
	Resolve, Configs []string

	// hosts holds the settings of single registries, by HostKey.
	hosts map[string]Host
	// lastSource is the repository that blobs will most likely be mounted from.
	lastSource atomic.Pointer[reference.Reference]
}

// Settings say how to reach a registry and log in to it.
type Settings struct {
	// Given, if set, returns the credential that the user gave.
	Given func(context.Context) (auth.Credential, error)
	// Configs are Docker config files.
	Configs []string
	// Headers have the form "Name: value", and Resolve the form host:port:address[:address_port].
	Headers, Resolve []string
	// PlainHTTP is nil if the scheme is to be detected.
	PlainHTTP *bool
	TLS       transport.TLSFiles
	// Concurrency, if set, replaces that of the network.
	Concurrency int
}

// scheme allows an automatic switch to plain HTTP only on loopback addresses, and only if no setting asks for TLS.
func (s Settings) scheme(ref reference.Reference) (plain, either bool) {
	switch {
	case ref.PlainHTTP:
		return true, false
	case s.PlainHTTP != nil:
		return *s.PlainHTTP, false
	}
	host, _, err := net.SplitHostPort(ref.Registry)
	if err != nil {
		host = strings.Trim(ref.Registry, "[]")
	}
	if host == "localhost" {
		return s.TLS == transport.TLSFiles{}, true
	}
	return false, net.ParseIP(host).IsLoopback() && s.TLS.CA == "" && s.TLS.Cert == ""
}

func parseHeaders(lines []string) (http.Header, error) {
	header := http.Header{}
	for i, line := range lines {
		name, value, found := strings.Cut(line, ":")
		name = strings.TrimSpace(name)
		if !found || !credential.IsHeader(name, value) {
			// Not echoed, as it may be a secret.
			return nil, fault.Usage.Errorf("header number %d does not have the form \"Name: value\"", i+1)
		}
		header.Add(name, strings.TrimSpace(value))
	}
	if header.Get("User-Agent") == "" {
		header.Set("User-Agent", "affix/"+version.Get().Version)
	}
	return header, nil
}

var resolveRule = regexp.MustCompile(`^([^:]+):(\d{1,5}):(\[[^\]]+\]|[^:]+)(?::(\d{1,5}))?$`)

func parseResolve(rules []string) (map[string]string, error) {
	addresses := map[string]string{}
	for _, rule := range rules {
		match := resolveRule.FindStringSubmatch(rule)
		if match == nil || net.ParseIP(strings.Trim(match[3], "[]")) == nil {
			return nil, fault.Usage.Errorf("the rule %q does not have the form host:port:address[:address_port], with an IP address", rule)
		}
		port, _ := strconv.Atoi(match[2]) // the pattern admits only numbers
		addresses[net.JoinHostPort(match[1], strconv.Itoa(port))] = net.JoinHostPort(strings.Trim(match[3], "[]"), cmp.Or(match[4], match[2]))
	}
	return addresses, nil
}
