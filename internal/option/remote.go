package option

import (
	"cmp"
	"fmt"
	"io"
	"net"
	"net/http"
	"regexp"
	"strconv"
	"strings"
	"sync/atomic"

	"github.com/sirupsen/logrus"
	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
	"oras.land/oras-go/v2/registry/remote/auth"

	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/reference"
	"github.com/affix-oci/affix/internal/store/registry/transport"
	"github.com/affix-oci/affix/internal/textfile"
	"github.com/affix-oci/affix/internal/version"
)

// Remote is the flags that say how to reach a registry and log in to it.
type Remote struct {
	Configs []string

	cmd     *cobra.Command
	prefix  string // "from-" or "to-" where a command has two
	network *network
	opened  *connections
	// isOtherRegistry says that the flags of cmd are for another registry.
	isOtherRegistry bool

	username, password, token string
	passwordStdin, tokenStdin bool
	plainHTTP                 bool
	tls                       transport.TLSFiles
	headers, resolve          []string
}

// network holds the flags that both sides of a copy share.
type network struct {
	hosts   transport.Hosts
	stall   Span
	resolve []string
	configs []string
	// lastSource is the repository that blobs will most likely be mounted from.
	lastSource atomic.Pointer[reference.Reference]
}

const resolveUsage = "`rule` for connecting to another address: host:port:address[:address_port]"

func bindNetwork(flags *pflag.FlagSet) *network {
	n := &network{stall: Span(transport.DefaultStallTimeout)}
	flags.IntVar(&n.hosts.Concurrency, "concurrency", 0, fmt.Sprintf("maximum number of parallel requests to one registry; lowered after a 429 or 503 (default %d, or %d over HTTP/2)",
		transport.DefaultConcurrency, transport.MultiplexedConcurrency))
	flags.Var(&n.stall, "stall-timeout", "give up on a connection that is silent for this long, and try again")
	flags.StringArrayVar(&n.resolve, "resolve", nil, resolveUsage)
	return n
}

// Bind adds the flags to cmd.
func (r *Remote) Bind(cmd *cobra.Command) {
	defer Connecting.Collect(cmd)()
	r.bind(cmd, "", bindNetwork(cmd.Flags()))
}

func (r *Remote) bind(cmd *cobra.Command, prefix string, shared *network) {
	r.cmd, r.prefix, r.network = cmd, prefix, shared
	r.resetConnections()
	flags := cmd.Flags()
	if prefix == "from-" {
		flags.StringArrayVar(&shared.configs, "registry-config", nil, "Docker config `file` to take credentials from, for both sides")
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
func (r *Remote) Given() (auth.Credential, error) {
	secret := cmp.Or(r.password, r.token)
	if secret != "" {
		logrus.Warn("a secret on the command line can be seen by other users; prefer standard input or affix login")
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

// scheme allows an automatic switch to plain HTTP only on loopback addresses, and only if no flag asks for TLS.
func (r *Remote) scheme(ref reference.Reference) (plain, either bool) {
	if !r.isOtherRegistry && r.cmd.Flags().Changed(r.prefix+"plain-http") || ref.PlainHTTP {
		return r.plainHTTP || ref.PlainHTTP, false
	}
	host, _, err := net.SplitHostPort(ref.Registry)
	if err != nil {
		host = strings.Trim(ref.Registry, "[]")
	}
	if host == "localhost" {
		return r.tls == transport.TLSFiles{}, true
	}
	return false, net.ParseIP(host).IsLoopback() && r.tls.CA == "" && r.tls.Cert == ""
}

var headerName = regexp.MustCompile("^[\\w!#$%&'*+.^`|~-]+$")

func parseHeaders(lines []string) (http.Header, error) {
	header := http.Header{}
	for i, line := range lines {
		name, value, found := strings.Cut(line, ":")
		name = strings.TrimSpace(name)
		if !found || !headerName.MatchString(name) || strings.ContainsAny(value, "\r\n") {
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
