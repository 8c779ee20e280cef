package option

import (
	"context"
	"slices"
	"sync"
	"time"

	"oras.land/oras-go/v2/registry/remote/auth"

	"github.com/affix-oci/affix/internal/credential"
	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/reference"
	"github.com/affix-oci/affix/internal/store"
	"github.com/affix-oci/affix/internal/store/registry/client"
)

// connections is what a Remote has opened, so that all repositories of a registry share it.
type connections struct {
	stored credential.Finder

	mu      sync.Mutex
	given   func() (auth.Credential, error)
	servers map[address]*client.Server
	clients map[address]*client.Client
}

// address is a registry, or one repository in it.
type address struct {
	registry, repository string
	plainHTTP            bool
}

// Client connects with the credential in the flags or, failing that, the one stored for the repository.
func (r *Remote) Client(ref reference.Reference) (*client.Client, error) {
	given, err := r.opened.given()
	if err != nil {
		return nil, err
	}
	server, err := r.server(ref)
	if err != nil {
		return nil, err
	}
	identity, err := r.identity(ref, given)
	if err != nil {
		return nil, err
	}
	r.opened.mu.Lock()
	defer r.opened.mu.Unlock()
	key := address{ref.Registry, ref.Repository, ref.PlainHTTP}
	if r.opened.clients[key] == nil {
		r.opened.clients[key] = server.As(identity)
	}
	return r.opened.clients[key], nil
}

// ClientAs is Client for a credential that the caller has.
func (r *Remote) ClientAs(ref reference.Reference, given auth.Credential) (*client.Client, error) {
	server, err := r.server(ref)
	if err != nil {
		return nil, err
	}
	identity, err := r.identity(ref, given)
	return server.As(identity), err
}

func (r *Remote) resetConnections() {
	r.opened = &connections{given: sync.OnceValues(r.Given), servers: map[address]*client.Server{}, clients: map[address]*client.Client{}}
}

func (r *Remote) server(ref reference.Reference) (_ *client.Server, err error) {
	r.opened.mu.Lock()
	defer r.opened.mu.Unlock()
	key := address{registry: ref.Registry, plainHTTP: ref.PlainHTTP}
	if server := r.opened.servers[key]; server != nil {
		return server, nil
	}
	conn := client.Connection{Registry: ref.Registry, Hosts: &r.network.hosts}
	conn.Transport.StallTimeout = time.Duration(r.network.stall)
	if conn.Transport.Resolve, err = parseResolve(slices.Concat(r.network.resolve, r.resolve)); err != nil {
		return nil, err
	}
	if conn.Transport.TLS, err = r.tls.Config(ref.Registry, credential.DockerDir()); err != nil {
		return nil, err
	}
	conn.PlainHTTP, conn.EitherScheme = r.scheme(ref)
	r.opened.servers[key] = client.Connect(conn)
	return r.opened.servers[key], nil
}

func (r *Remote) identity(ref reference.Reference, given auth.Credential) (client.Identity, error) {
	files := credential.Files(slices.Concat(r.Configs, r.network.configs))
	stored := func(ctx context.Context, registry, repository string) (auth.Credential, error) {
		return r.opened.stored.Find(ctx, files, registry, repository)
	}
	header, err := parseHeaders(r.headers)
	return client.Identity{Header: header, Stored: stored, Forget: r.opened.stored.Forget, Credential: func(ctx context.Context) (auth.Credential, error) {
		switch {
		case given == auth.EmptyCredential:
			return stored(ctx, ref.Registry, ref.Repository)
		case given.Username != "" && given.Password == "":
			return given, fault.Usage.Errorf("the registry asks for a password, and the one given is missing or empty")
		}
		return given, nil
	}}, err
}

// Warm starts to connect to the registry of ref and to get a token, and returns at
// once. Open then takes up from there. A layout is not touched, and errors wait for Open.
func (t *Target) Warm(ctx context.Context, ref reference.Reference, access store.Access) {
	if ref.Layout != "" {
		return
	}
	c, err := t.Client(ref)
	if err != nil {
		return
	}
	var mountFrom []string
	if source := t.network.lastSource.Load(); source != nil && source.Registry == ref.Registry {
		mountFrom = []string{source.Repository}
	}
	c.Repository(ref.Repository, access != store.Read).Warm(ctx, mountFrom...)
}

// opening starts to connect to the target of a copy while its source is being read.
func (t *Target) opening(ctx context.Context, ref reference.Reference, access store.Access) {
	switch t.prefix {
	case "from-":
		t.network.lastSource.Store(&ref)
	case "to-":
		t.Warm(ctx, ref, access)
	}
}

// ForOtherRegistry returns a target for a registry that the flags are not meant for. It has
// only that registry's stored credentials: no user, password, header or client
// certificate, and neither --plain-http nor --insecure.
func (t *Target) ForOtherRegistry() *Target {
	other := &Target{Accept: t.Accept, wait: t.wait, ownTags: t.ownTags, spec: t.spec, cacheDir: t.cacheDir, chunkSize: t.chunkSize, convention: t.convention}
	other.Remote = Remote{Configs: t.Configs, cmd: t.cmd, network: t.network, resolve: t.resolve, isOtherRegistry: true}
	other.tls.CA = t.tls.CA
	other.resetConnections()
	return other
}
