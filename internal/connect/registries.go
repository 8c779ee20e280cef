package connect

import (
	"context"
	"maps"
	"net/http"
	"os"
	"path/filepath"
	"slices"

	"oras.land/oras-go/v2/registry/remote/auth"

	"github.com/affix-oci/affix/internal/credential"
	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/parallel"
	"github.com/affix-oci/affix/internal/reference"
	"github.com/affix-oci/affix/internal/store/registry/client"
	"github.com/affix-oci/affix/internal/store/registry/transport"
)

// Registries makes the clients of one side of a command. All repositories of a registry share its connections.
type Registries struct {
	network  *Network
	settings Settings
	stored   credential.Finder

	headers parallel.Once[struct{}, http.Header]
	servers parallel.Once[address, *client.Server]
	clients parallel.Once[address, *client.Client]
}

// address is a registry, or one repository in it.
type address struct {
	registry, repository string
	plainHTTP            bool
}

// NewRegistries connects to nothing yet.
func NewRegistries(network *Network, settings Settings) *Registries {
	// Standard input can be read only once.
	var given parallel.Once[struct{}, auth.Credential]
	ask := settings.Given
	settings.Given = func(ctx context.Context) (auth.Credential, error) {
		if ask == nil {
			return auth.EmptyCredential, nil
		}
		return given.Settle(ctx, struct{}{}, func() (auth.Credential, error) { return ask(ctx) })
	}
	return &Registries{network: network, settings: settings}
}

// forOthers is for registries that the settings are not meant for. They get only their stored
// credentials: no user, password, header or client certificate, and their own certificate is checked.
func (r *Registries) forOthers() *Registries {
	return NewRegistries(r.network, Settings{Configs: r.settings.Configs, Resolve: r.settings.Resolve, TLS: transport.TLSFiles{CA: r.settings.TLS.CA}})
}

// Client connects with the credential that was given or, failing that, the one stored for the repository.
func (r *Registries) Client(ctx context.Context, ref reference.Reference) (*client.Client, error) {
	ref.Tell(ctx)
	r.files().WarnOfMissing(ctx)
	given, err := r.settingsFor(ref.Registry).Given(ctx)
	if err != nil {
		return nil, err
	}
	return r.clients.Get(address{ref.Registry, ref.Repository, ref.PlainHTTP}, func() (*client.Client, error) { return r.ClientAs(ctx, ref, given) })
}

// ClientAs is Client for a credential that the caller has.
func (r *Registries) ClientAs(ctx context.Context, ref reference.Reference, given auth.Credential) (*client.Client, error) {
	server, err := r.servers.Get(address{registry: ref.Registry, plainHTTP: ref.PlainHTTP}, func() (*client.Server, error) { return r.connect(ctx, ref) })
	if err != nil {
		return nil, err
	}
	identity, err := r.identity(ctx, ref, given)
	return server.As(identity), err
}

func (r *Registries) connect(ctx context.Context, ref reference.Reference) (_ *client.Server, err error) {
	settings := r.settingsFor(ref.Registry)
	conn := client.Connection{Registry: ref.Registry, Hosts: &r.network.Hosts, Concurrency: settings.Concurrency}
	conn.Transport.StallTimeout = r.network.StallTimeout
	if conn.Transport.Resolve, err = parseResolve(slices.Concat(r.network.Resolve, settings.Resolve)); err != nil {
		return nil, err
	}
	if conn.Transport.TLS, err = settings.TLS.Config(ctx, ref.Registry, certFolders()); err != nil {
		return nil, err
	}
	conn.PlainHTTP, conn.EitherScheme = settings.scheme(ref)
	return client.Connect(conn), nil
}

// certFolders returns those of Docker, and then those of podman.
func certFolders() []transport.CertFolder {
	folders := []transport.CertFolder{{Path: credential.DockerDir()}, {Path: "/etc/docker"}}
	if home, err := os.UserHomeDir(); err == nil {
		folders = append(folders, transport.CertFolder{Path: filepath.Join(home, ".config", "containers"), IsBorrowed: true})
	}
	return append(folders, transport.CertFolder{Path: "/etc/containers", IsBorrowed: true})
}

func (r *Registries) files() credential.Files {
	return slices.Concat(r.settings.Configs, r.network.Configs)
}

// header returns the headers of the flags, and those of Docker's config that have other names.
func (r *Registries) header(ctx context.Context) (http.Header, error) {
	return r.headers.Get(struct{}{}, func() (http.Header, error) {
		header := r.files().Headers(ctx)
		given, err := parseHeaders(r.settings.Headers)
		maps.Copy(header, given)
		return header, err
	})
}

func (r *Registries) identity(ctx context.Context, ref reference.Reference, given auth.Credential) (client.Identity, error) {
	files := r.files()
	stored := func(ctx context.Context, registry, repository string) (auth.Credential, error) {
		return r.stored.Find(ctx, files, registry, repository)
	}
	header, err := r.header(ctx)
	return client.Identity{Header: header, Stored: stored, Forget: r.stored.Forget, Credential: func(ctx context.Context) (auth.Credential, error) {
		switch {
		case given == auth.EmptyCredential:
			return stored(ctx, ref.Registry, ref.Repository)
		case given.Username != "" && given.Password == "":
			return given, fault.Usage.Errorf("the registry asks for a password, and the one given is missing or empty")
		}
		return given, nil
	}}, err
}
