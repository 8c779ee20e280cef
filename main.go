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
	ending := []os.Signal{os.Interrupt, syscall.SIGTERM}
	if !signal.Ignored(syscall.SIGHUP) { // as it is under nohup
		ending = append(ending, syscall.SIGHUP)
	}
	ctx, stop := signal.NotifyContext(context.Background(), ending...)
	// The first signal lets the command tidy up. A second one ends it at once.
	context.AfterFunc(ctx, stop)
	// A reader that goes away must not kill a push halfway.
	signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE)
	os.Exit(cmd.Run(ctx, os.Args[1:], os.Stdin, os.Stdout, os.Stderr))
}
