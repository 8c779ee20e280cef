// Package login is the login and logout commands.
package login

import (
	"context"
	"path"

	"github.com/spf13/cobra"
	"oras.land/oras-go/v2/registry/remote/auth"

	"github.com/affix-oci/affix/internal/credential"
	"github.com/affix-oci/affix/internal/display"
	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/notice"
	"github.com/affix-oci/affix/internal/option"
	"github.com/affix-oci/affix/internal/reference"
)

// New returns the login command.
func New(console *display.Console) *cobra.Command {
	var remote option.Remote
	cmd := &cobra.Command{
		Use:   "login REGISTRY[/NAMESPACE]",
		Short: "Check credentials and store them where Docker does",
		Long:  "affix prompts for what the flags leave out. A login for a namespace is used for the\nrepositories below it.",
		Example: `  # Log in from a script
  cat token.txt | affix login localhost:5000 --username ci --password-stdin`,
		Args:              option.Args(1, 1, "one registry"),
		ValidArgsFunction: cobra.NoFileCompletions,
		RunE:              func(cmd *cobra.Command, args []string) error { return run(cmd.Context(), console, &remote, args[0]) },
	}
	remote.Bind(cmd)
	return cmd
}

func run(ctx context.Context, console *display.Console, remote *option.Remote, name string) error {
	ref, err := reference.ParseHost(name)
	if err != nil {
		return err
	}
	cred, err := remote.Given(ctx)
	if err == nil && cred.Password == "" && cred.RefreshToken == "" {
		cred, err = ask(console, cred)
	}
	if err != nil {
		return err
	}
	c, err := remote.Registries().ClientAs(ctx, ref, cred)
	if err != nil {
		return err
	}
	if err := c.Ping(ctx); err != nil {
		return err
	}
	if c.AuthScheme() == "none" {
		notice.Warnf(ctx, "the registry has not asked for a login, so this one is stored without being checked")
	}
	if err := credential.Files(remote.Configs).Save(ctx, address(ref), cred); err != nil {
		return err
	}
	console.Linef("Login Succeeded")
	return nil
}

// address drops the /v2 of a pasted API URL, which is no namespace.
func address(ref reference.Reference) string {
	if ref.Repository == "v1" || ref.Repository == "v2" {
		return ref.Registry
	}
	return path.Join(ref.Registry, ref.Repository)
}

func ask(console *display.Console, cred auth.Credential) (_ auth.Credential, err error) {
	if cred.Username == "" {
		if cred.Username, err = console.Ask("Username: "); err != nil {
			return cred, err
		}
	}
	if cred.Username == "" {
		cred.RefreshToken, err = console.AskSecret("Token: ")
	} else {
		cred.Password, err = console.AskSecret("Password: ")
	}
	if err == nil && cred.Password == "" && cred.RefreshToken == "" {
		err = fault.Usage.Errorf("the password or token is empty")
	}
	return cred, err
}

// NewLogout returns the logout command.
func NewLogout() *cobra.Command {
	var configs []string
	cmd := &cobra.Command{
		Use:   "logout REGISTRY[/NAMESPACE]",
		Short: "Remove stored credentials",
		Example: `  # Log out
  affix logout localhost:5000`,
		Args:              option.Args(1, 1, "one registry"),
		ValidArgsFunction: cobra.NoFileCompletions,
		RunE: func(cmd *cobra.Command, args []string) error {
			ref, err := reference.ParseHost(args[0])
			if err != nil {
				return err
			}
			return credential.Files(configs).Remove(cmd.Context(), address(ref))
		},
	}
	cmd.Flags().StringArrayVar(&configs, "registry-config", nil, "Docker config `file` to remove them from")
	return cmd
}
