// Command affix stores files in OCI registries and image layouts, and keeps
// what is attached to them attached.
package main

import (
	"context"
	"os"
	"os/signal"
	"syscall"

	"github.com/affix-oci/affix/cmd"
)

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	// The first signal lets the command tidy up. A second one ends it at once.
	context.AfterFunc(ctx, stop)
	// A reader that goes away must not kill a push halfway.
	signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE)
	os.Exit(cmd.Run(ctx, os.Args[1:], os.Stdin, os.Stdout, os.Stderr))
}
