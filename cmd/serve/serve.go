// Package serve is the serve command.
package serve

import (
	"context"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/affix-oci/affix/internal/bundle"
	"github.com/affix-oci/affix/internal/display"
	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/option"
	"github.com/affix-oci/affix/internal/reference"
	"github.com/affix-oci/affix/internal/serve"
)

type options struct {
	listen      serve.Options
	stall       option.Span
	tagPinned   bool
	unpackLimit option.Size
}

// New returns the command.
func New(console *display.Console) *cobra.Command {
	o := options{stall: option.Span(serve.DefaultStallTimeout)}
	cmd := &cobra.Command{
		Use:   "serve [NAME=]PATH...",
		Short: "Serve bundles and layouts as a read-only registry",
		Long: `ghcr.io/team/web in a bundle is served as team/web, and under its full name.
A plain layout is served under its file name, or under NAME.
Name a base before its deltas: a later file wins. It runs until it gets a signal.`,
		Example: `  # Serve a bundle to this machine; clients then pull 127.0.0.1:5000/app:v1
  affix backup localhost:5000/app:v1 --full-reference -o site.tar
  affix serve site.tar

  # Serve it with a delta, to the whole network
  affix backup localhost:5000/app --base site.tar -o may.tar
  affix serve site.tar may.tar --addr :5000

  # Serve a layout directory as team/app
  affix serve team/app=layout`,
		Args: option.Args(1, -1, "at least one bundle, archive or layout directory"),
		RunE: func(cmd *cobra.Command, args []string) error {
			// Without its value, each would serve more widely than was meant.
			for _, name := range []string{"tls-cert", "tls-key", "client-ca"} {
				if flag := cmd.Flag(name); flag.Changed && flag.Value.String() == "" {
					return fault.Usage.Errorf("the path of --%s is empty", name)
				}
			}
			return o.run(cmd.Context(), console, args)
		},
	}
	flags := cmd.Flags()
	flags.StringVar(&o.listen.Addr, "addr", "127.0.0.1:5000", "`address` to listen on; :5000 is every interface, and port 0 is any free one")
	flags.StringVar(&o.listen.CertFile, "tls-cert", "", "PEM `file` with the server's certificate, for HTTPS")
	flags.StringVar(&o.listen.KeyFile, "tls-key", "", "PEM `file` with its private key")
	flags.StringVar(&o.listen.ClientCAFile, "client-ca", "", "serve only clients whose certificate an authority in this PEM `file` has signed")
	flags.Var(&o.stall, "stall-timeout", "drop a client that sends or takes nothing for this long")
	flags.BoolVar(&o.tagPinned, "tag-pinned", false, "list an image that a bundle has saved by its digest under the tag pinned-<hex>, so that sync finds it")
	option.BindUnpackLimit(cmd, &o.unpackLimit)
	return cmd
}

func (o *options) run(ctx context.Context, console *display.Console, args []string) error {
	o.listen.StallTimeout = time.Duration(o.stall)
	server, err := serve.Listen(o.listen) // first, since a compressed archive takes a while to open
	if err != nil {
		return err
	}
	defer server.Close()
	var files []serve.File
	for _, arg := range args {
		f, err := parse(arg)
		if err != nil {
			return err
		}
		if f.Layout, err = bundle.Open(ctx, f.Path, console.Stdin(), int64(o.unpackLimit)); err != nil {
			return err
		}
		defer f.Close()
		f.TagPinned = o.tagPinned
		files = append(files, f)
	}
	registry, err := serve.NewRegistry(ctx, files)
	if err != nil {
		return err
	}
	server.WarnIfOpen(ctx)
	console.Serving(server.URL(), registry.Catalog())
	return server.Serve(ctx, registry)
}

// parse reads [NAME=]PATH. The name of a file that is there may have an equals sign in it.
func parse(arg string) (serve.File, error) {
	name, path, hasName := strings.Cut(arg, "=")
	if _, err := os.Stat(arg); err == nil || !hasName {
		return serve.File{Path: arg}, nil
	}
	if repository, _, ok := reference.SplitFullName(name); ok && reference.StartsWithRegistry(name) && repository == reference.CanonicalName(name) {
		return serve.File{Name: repository, Path: path}, nil
	}
	if !reference.IsRepository(name) {
		return serve.File{}, fault.Usage.Errorf("there is no file %s, and %q is no name of a repository: use lower-case letters and digits, joined by '.', '_', '-' or '/'", arg, name)
	}
	return serve.File{Name: name, Path: path}, nil
}
