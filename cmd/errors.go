package cmd

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/affix-oci/affix/internal/display"
	"github.com/affix-oci/affix/internal/fault"
)

const (
	exitFailure      = 1
	exitUsage        = 2
	exitNotFound     = 3
	exitUnauthorized = 4
	exitUnsupported  = 5
	exitCheck        = 6
	exitInterrupted  = 130
)

// usageError is a command line that was not understood.
type usageError struct{ error }

func (e usageError) Unwrap() error { return e.error }

// report shows err, if there is one, and returns the exit code.
func report(ctx context.Context, console *display.Console, cmd *cobra.Command, err error) int {
	switch {
	case err == nil:
		return 0
	case ctx.Err() != nil:
		console.Fail("", "Interrupted.", "", exitInterrupted)
		return exitInterrupted
	case errors.Is(console.WriteErr(), syscall.EPIPE):
		return exitFailure // the reader has left, as head does
	}
	message := strings.TrimSpace(err.Error())
	if fault.NotFound.Matches(err) && !strings.Contains(message, "not found") {
		message = "not found: " + message // scripts written for oras look for these words
	}
	console.Fail("Error: ", activity(cmd, err)+message, hintFor(cmd, err), exitCode(err))
	return exitCode(err)
}

// activity says what failed, and on which reference. Bad input names itself,
// and is not echoed whole, as it may hold a secret.
func activity(cmd *cobra.Command, err error) string {
	args := cmd.Flags().Args()
	if fault.Usage.Matches(err) || len(args) == 0 {
		return ""
	}
	command := strings.TrimPrefix(cmd.CommandPath(), cmd.Root().Name()+" ")
	what := command + " " + args[0]
	switch {
	case len(args) == 1:
	case hasTwoSides(cmd):
		what += " to " + args[1]
	case command == "backup":
		what += fmt.Sprintf(" and %d more", len(args)-1)
	case command == "find": // any of them may have failed, and the message says which
		what = command
	}
	return what + ": "
}

func hasTwoSides(cmd *cobra.Command) bool { return cmd.Flags().Lookup("to-oci-layout") != nil }

func exitCode(err error) int {
	switch fault.KindOf(err) {
	case fault.Usage:
		return exitUsage
	case fault.NotFound:
		return exitNotFound
	case fault.Unauthorized:
		return exitUnauthorized
	case fault.Unsupported:
		return exitUnsupported
	case fault.Check:
		return exitCheck
	default:
		return exitFailure
	}
}
