package cmd

import (
	"errors"
	"io"

	"github.com/spf13/pflag"

	"github.com/affix-oci/affix/internal/display"
)

// logFormat is the flag that sets the format of a console's log.
type logFormat struct{ console *display.Console }

func (f logFormat) Type() string { return "format" }

func (f logFormat) String() string {
	if f.console.LogsJSON {
		return "json"
	}
	return "text"
}

func (f logFormat) Set(text string) error {
	if text != "text" && text != "json" {
		return errors.New("it must be text or json")
	}
	f.console.LogsJSON = text == "json"
	return nil
}

// readLogFormat looks for the flag in advance, so that an error about an earlier argument has that format too.
func readLogFormat(console *display.Console, args []string) {
	flags := pflag.NewFlagSet("", pflag.ContinueOnError)
	flags.SetOutput(io.Discard)
	flags.ParseErrorsAllowlist.UnknownFlags = true
	flags.Var(logFormat{console}, "log-format", "")
	_ = flags.Parse(args) // the command says what is wrong
}
