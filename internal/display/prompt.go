package display

import (
	"errors"
	"io"
	"os"
	"strings"

	"golang.org/x/term"

	"github.com/affix-oci/affix/internal/fault"
)

// ErrNoAnswer reports a question that standard input did not answer.
var ErrNoAnswer = fault.Usage.Errorf("there was no answer on standard input")

// Ask shows a prompt on standard output and reads one line.
func (c *Console) Ask(prompt string) (string, error) {
	c.print(prompt)
	return c.readLine()
}

func (c *Console) readLine() (string, error) {
	line, err := c.in.ReadString('\n')
	if errors.Is(err, io.EOF) {
		err = nil
		if line == "" {
			err = ErrNoAnswer
		}
	}
	return strings.TrimRight(strings.TrimPrefix(line, "\ufeff"), "\r\n"), err
}

// AskSecret is Ask without echo.
func (c *Console) AskSecret(prompt string) (string, error) {
	f, isFile := c.rawIn.(*os.File)
	if !isFile || !term.IsTerminal(int(f.Fd())) {
		return c.Ask(prompt)
	}
	fd := int(f.Fd())
	state, err := term.GetState(fd)
	if err != nil {
		return "", err
	}
	c.print(prompt)
	defer c.print("\n")
	var secret []byte
	done := make(chan struct{})
	go func() {
		secret, err = term.ReadPassword(fd)
		close(done)
	}()
	select {
	case <-done:
		return string(secret), err
	case <-c.ctx.Done():
		return "", errors.Join(c.ctx.Err(), term.Restore(fd, state))
	}
}

// Confirm asks a question with yes and no. If standard output is to stay
// parseable, the question goes to standard error.
func (c *Console) Confirm(question string, parseable bool) (bool, error) {
	show := c.print
	if parseable {
		show = c.printErr
	}
	show(Escape(question) + " [y/N] ")
	answer, err := c.readLine()
	if err != nil {
		show("\n")
		return false, err
	}
	answer = strings.ToLower(strings.TrimSpace(answer))
	if answer != "y" && answer != "yes" {
		show("Operation cancelled.\n")
		return false, nil
	}
	return true, nil
}
