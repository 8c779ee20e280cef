package option

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/spf13/pflag"
	"go.yaml.in/yaml/v3"

	"github.com/affix-oci/affix/internal/connect"
	"github.com/affix-oci/affix/internal/notice"
	"github.com/affix-oci/affix/internal/reference"
	"github.com/affix-oci/affix/internal/textfile"
)

// readHosts reads the registries of a config file, whose paths are relative to dir, into the network.
func readHosts(ctx context.Context, node *yaml.Node, dir string, pairs []Pair, network *connect.Network) error {
	if node == nil || node.Tag == "!!null" {
		return nil
	}
	if node.Kind != yaml.MappingNode {
		return fmt.Errorf("line %d: registries must have the settings of each host under its name", node.Line)
	}
	var seen []string
	for i := 0; i < len(node.Content); i += 2 {
		name := node.Content[i]
		ref, err := reference.ParseHost(name.Value)
		if err != nil || ref.Repository != "" || strings.Contains(name.Value, "://") {
			return fmt.Errorf("line %d: name a registry by its host alone, such as registry.example.com or localhost:5000", name.Line)
		}
		key := connect.HostKey(ref.Registry)
		if slices.Contains(seen, key) {
			return fmt.Errorf("line %d: %s has settings already", name.Line, key)
		}
		seen = append(seen, key)
		host, err := readHost(dealias(node.Content[i+1]), dir)
		if err != nil {
			return err
		}
		network.SetHost(key, host)
		if !slices.ContainsFunc(pairs, func(p Pair) bool { return p.source.isOn(key) || p.target.isOn(key) }) {
			notice.Infof(ctx, "no pair names %s, which has settings on line %d", key, name.Line)
		}
	}
	return nil
}

func (e end) isOn(hostKey string) bool {
	ref, err := reference.ParseHost(e.text)
	return err == nil && !e.isLayout() && connect.HostKey(ref.Registry) == hostKey
}

func readHost(node *yaml.Node, dir string) (host connect.Host, _ error) {
	var plainHTTP, insecure bool
	var concurrency positive
	var passwordEnv, passwordFile string
	flags := pflag.NewFlagSet("", pflag.ContinueOnError)
	flags.BoolVar(&plainHTTP, "plain-http", false, "")
	flags.BoolVar(&insecure, "insecure", false, "")
	flags.Var(&concurrency, "concurrency", "")
	flags.StringVar(&host.Login.Username, "username", "", "")
	flags.StringVar(&passwordEnv, "password-env", "", "")
	paths := map[string]*string{"ca-file": &host.CA, "cert-file": &host.Cert, "key-file": &host.Key, "password-file": &passwordFile}
	for key, path := range paths {
		flags.StringVar(path, key, "", "")
	}
	given, err := settingsOf(node, keysIn(flags))
	if err == nil {
		err = given.set(flags)
	}
	if err != nil {
		return host, err
	}
	for _, path := range paths {
		if *path != "" && !filepath.IsAbs(*path) {
			*path = filepath.Join(dir, *path)
		}
	}
	if _, isGiven := given["plain-http"]; isGiven {
		host.PlainHTTP = &plainHTTP
	}
	if _, isGiven := given["insecure"]; isGiven {
		host.Insecure = &insecure
	}
	host.Concurrency = int(concurrency)
	secret, err := readSecret(passwordEnv, passwordFile)
	switch {
	case err != nil:
		return host, fmt.Errorf("line %d: %w", node.Line, err)
	case host.Login.Username == "": // as with the flags
		host.Login.RefreshToken = secret
	case secret == "":
		return host, fmt.Errorf("line %d: username needs password-env or password-file", node.Line)
	default:
		host.Login.Password = secret
	}
	return host, nil
}

// readSecret returns "" if neither is named. Its errors do not show the names, in case a secret stands in their place.
func readSecret(variable, file string) (string, error) {
	var secret string
	switch {
	case variable != "" && file != "":
		return "", errors.New("give password-env or password-file, and not both")
	case variable != "":
		secret = os.Getenv(variable)
	case file != "":
		data, err := os.ReadFile(file)
		if err != nil {
			return "", fmt.Errorf("password-file cannot be read: %w", errors.Unwrap(err))
		}
		if data, err = textfile.Decode(data); err != nil {
			return "", fmt.Errorf("password-file: %w", err)
		}
		secret = string(data)
	default:
		return "", nil
	}
	if secret = strings.TrimRight(secret, "\r\n"); secret == "" {
		return "", errors.New("the password is empty; password-env takes the name of a variable that is set, and password-file a file that holds the password")
	}
	return secret, nil
}
