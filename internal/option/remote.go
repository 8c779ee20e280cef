package option

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
	"oras.land/oras-go/v2/registry/remote/auth"

	"github.com/affix-oci/affix/internal/connect"
	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/notice"
	"github.com/affix-oci/affix/internal/store/registry/transport"
	"github.com/affix-oci/affix/internal/textfile"
)

// Remote is the flags that say how to reach a registry and log in to it.
type Remote struct {
	Configs []string

	cmd                       *cobra.Command
	prefix                    string // "from-" or "to-" where a command has two
	network                   *connect.Network
	registries                *connect.Registries
	username, password, token string
	passwordStdin, tokenStdin bool
	plainHTTP                 bool
	tls                       transport.TLSFiles
	headers, resolve          []string
}

const resolveUsage = "`rule` for connecting to another address: host:port:address[:address_port]"

func bindNetwork(flags *pflag.FlagSet) *connect.Network {
	n := &connect.Network{StallTimeout: transport.DefaultStallTimeout}
	flags.IntVar(&n.Hosts.Concurrency, "concurrency", 0, fmt.Sprintf("maximum number of parallel requests to one registry; lowered after a 429 or 503 (default %d, or %d over HTTP/2)",
		transport.DefaultConcurrency, transport.MultiplexedConcurrency))
	flags.Var((*Span)(&n.StallTimeout), "stall-timeout", "give up on a connection that is silent for this long, and try again")
	flags.StringArrayVar(&n.Resolve, "resolve", nil, resolveUsage)
	return n
}

// Bind adds the flags to cmd.
func (r *Remote) Bind(cmd *cobra.Command) {
	defer Connecting.Collect(cmd)()
	r.bind(cmd, "", bindNetwork(cmd.Flags()))
}

func (r *Remote) bind(cmd *cobra.Command, prefix string, shared *connect.Network) {
	r.cmd, r.prefix, r.network = cmd, prefix, shared
	flags := cmd.Flags()
	if prefix == "from-" {
		flags.StringArrayVar(&shared.Configs, "registry-config", nil, "Docker config `file` to take credentials from, for both sides")
	}
	short := func(letter string) string {
		if prefix != "" {
			return ""
		}
		return letter
	}
	flags.StringVarP(&r.username, prefix+"username", short("u"), "", "user name for the registry")
	flags.StringVarP(&r.password, prefix+"password", short("p"), "", "password or, without a user name, identity token")
	flags.StringVar(&r.token, prefix+"identity-token", "", "identity token for the registry")
	flags.StringArrayVar(&r.Configs, prefix+"registry-config", nil, "Docker config `file` to take credentials from")
	flags.BoolVar(&r.plainHTTP, prefix+"plain-http", false, "use HTTP without TLS (detected automatically on localhost)")
	flags.BoolVar(&r.tls.Insecure, prefix+"insecure", false, "accept any TLS certificate")
	flags.StringVar(&r.tls.CA, prefix+"ca-file", "", "PEM `file` of a certificate authority to trust")
	flags.StringVar(&r.tls.Cert, prefix+"cert-file", "", "PEM `file` of a client certificate")
	flags.StringVar(&r.tls.Key, prefix+"key-file", "", "PEM `file` of the client certificate's key")
	flags.StringArrayVarP(&r.headers, prefix+"header", short("H"), nil, "extra request `header`, as \"Name: value\"")
	Exclusive(cmd, prefix+"username", prefix+"identity-token")
	if prefix != "" {
		flags.StringArrayVar(&r.resolve, prefix+"resolve", nil, resolveUsage)
		Exclusive(cmd, prefix+"password", prefix+"identity-token")
		return
	}
	flags.BoolVar(&r.passwordStdin, "password-stdin", false, "read the password from standard input")
	flags.BoolVar(&r.tokenStdin, "identity-token-stdin", false, "read the identity token from standard input")
	Exclusive(cmd, "password", "password-stdin", "identity-token", "identity-token-stdin")
	Exclusive(cmd, "username", "identity-token-stdin")
}

// LeaveStdin fails if a secret is to be read from standard input, which the caller needs.
func (r *Remote) LeaveStdin(need string) error {
	if r.passwordStdin || r.tokenStdin {
		return fault.Usage.Errorf("standard input cannot be used for both a secret and %s", need)
	}
	return nil
}

// Given returns the credential in the flags, which may be empty or lack its password.
func (r *Remote) Given(ctx context.Context) (auth.Credential, error) {
	secret := cmp.Or(r.password, r.token)
	if secret != "" {
		notice.Warnf(ctx, "a secret on the command line can be seen by other users; prefer standard input or affix login")
	}
	if r.passwordStdin || r.tokenStdin {
		data, err := io.ReadAll(io.LimitReader(r.cmd.InOrStdin(), 1<<20))
		if err == nil {
			data, err = textfile.Decode(data)
		}
		if err != nil {
			return auth.EmptyCredential, err
		}
		secret = strings.TrimRight(string(data), "\r\n")
	}
	if r.username == "" {
		return auth.Credential{RefreshToken: secret}, nil
	}
	return auth.Credential{Username: r.username, Password: secret}, nil
}

// Registries returns the one set of connections that the parsed flags describe.
func (r *Remote) Registries() *connect.Registries {
	if r.registries == nil {
		settings := connect.Settings{Given: r.Given, Configs: r.Configs, Headers: r.headers, Resolve: r.resolve, TLS: r.tls}
		if r.cmd.Flags().Changed(r.prefix + "plain-http") {
			settings.PlainHTTP = &r.plainHTTP
		}
		r.registries = connect.NewRegistries(r.network, settings)
	}
	return r.registries
}
