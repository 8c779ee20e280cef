package connect

import (
	"cmp"
	"context"
	"strings"

	"oras.land/oras-go/v2/registry/remote/auth"

	"github.com/affix-oci/affix/internal/reference"
)

// Host is what a config file says of one registry. What it leaves out is up to the flags.
type Host struct {
	Login               auth.Credential
	PlainHTTP, Insecure *bool
	CA, Cert, Key       string
	Concurrency         int
}

// HostKey returns one spelling for all names of a registry.
func HostKey(registry string) string {
	return reference.Reference{Registry: strings.TrimSuffix(strings.ToLower(registry), ":443")}.Canonical().Registry
}

// SetHost gives a registry its own settings, on both sides of a copy. Call it before the first client is made.
func (n *Network) SetHost(registry string, host Host) {
	if n.hosts == nil {
		n.hosts = map[string]Host{}
	}
	n.hosts[HostKey(registry)] = host
}

// settingsFor returns the one value that says how to reach a registry and log in to it.
func (r *Registries) settingsFor(registry string) Settings {
	s, host := r.settings, r.network.hosts[HostKey(registry)]
	if host.Login != auth.EmptyCredential {
		s.Given = func(context.Context) (auth.Credential, error) { return host.Login, nil }
	}
	s.PlainHTTP, s.Concurrency = cmp.Or(host.PlainHTTP, s.PlainHTTP), host.Concurrency
	s.TLS.CA, s.TLS.Insecure = cmp.Or(host.CA, s.TLS.CA), *cmp.Or(host.Insecure, &s.TLS.Insecure)
	if host.Cert+host.Key != "" {
		s.TLS.Cert, s.TLS.Key = host.Cert, host.Key
	}
	return s
}
