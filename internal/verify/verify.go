// Package verify runs a program of the user's choice that accepts or refuses an image.
// affix itself verifies no signature.
package verify

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os/exec"
	"slices"
	"strings"
	"time"

	"github.com/kballard/go-shellquote"

	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/parallel"
)

const (
	// DefaultTimeout is how long a verifier may take for one image.
	DefaultTimeout = 2 * time.Minute
	// atOnce is how many verifiers run at a time. Each is a process that makes requests of its own.
	atOnce = 4
	// The end of a verifier's output is shown if it refuses.
	keptBytes = 8 << 10
	keptLines = 10
)

// Verifier runs its commands once for each image. A nil Verifier accepts everything.
type Verifier struct {
	commands [][]string
	timeout  time.Duration
	slots    chan struct{}
	verdicts parallel.Once[string, error]

	// ServesLayouts hands over an address for a plain layout too, and not its path.
	ServesLayouts bool
	loopback      loopback
}

// New splits each command into words as a shell would, and fails if its program is not there.
// It returns nil for no command.
func New(commands []string, timeout time.Duration) (*Verifier, error) {
	if len(commands) == 0 {
		return nil, nil
	}
	v := &Verifier{timeout: timeout, slots: make(chan struct{}, atOnce)}
	for _, command := range commands {
		words, err := shellquote.Split(command)
		if err == nil && len(words) == 0 {
			err = errors.New("it is empty, as from a variable that is not set")
		}
		if err != nil {
			return nil, fault.Usage.Errorf("the command of --verify cannot be read: %w", err)
		}
		// Passed on as an argument, such a word could turn a refusal into a pass: "true && cosign verify" runs only true.
		for _, word := range words {
			if slices.Contains([]string{"|", "||", "&&", ";", "&", ">", "<", "2>&1"}, word) {
				return nil, fault.Usage.Errorf("the command of --verify has %s in it, and no shell is run; repeat --verify, or put the commands in a script", word)
			}
		}
		if _, err := exec.LookPath(words[0]); err != nil {
			// Not wrapped, since the hint for a missing program is about credential helpers.
			return nil, fault.Usage.Errorf("the program of --verify cannot be run: %s", err.Error())
		}
		v.commands = append(v.commands, words)
	}
	return v, nil
}

// Verify runs the commands with image, which is REPOSITORY@DIGEST, as their last argument. A refusal is a fault.Check.
func (v *Verifier) Verify(ctx context.Context, image string) error {
	if v == nil {
		return nil
	}
	verdict, err := v.verdicts.Get(image, func() (error, error) {
		select {
		case v.slots <- struct{}{}:
			defer func() { <-v.slots }()
		case <-ctx.Done():
			return nil, ctx.Err()
		}
		for _, words := range v.commands {
			if refusal := v.run(ctx, words, image); refusal != nil {
				return refusal, ctx.Err()
			}
		}
		return nil, nil
	})
	return cmp.Or(err, verdict)
}

func (v *Verifier) run(ctx context.Context, words []string, image string) error {
	ctx, cancel := context.WithTimeout(ctx, v.timeout)
	defer cancel()
	cmd := exec.CommandContext(ctx, words[0], append(slices.Clone(words[1:]), image)...)
	var output tail
	cmd.Stdout, cmd.Stderr = &output, &output
	cmd.WaitDelay = time.Second // a child of the verifier may keep its output open
	err := cmd.Run()
	switch {
	case err == nil, errors.Is(err, exec.ErrWaitDelay):
		return nil
	case ctx.Err() != nil:
		err = fmt.Errorf("it took longer than %s; --verify-timeout allows more", v.timeout)
	}
	// Only the program is named, since an argument may be a secret.
	return fault.Check.Errorf("%s did not accept %s: %s%s", words[0], image, err.Error(), output.lines())
}

// tail keeps the end of what is written to it.
type tail struct{ data []byte }

func (t *tail) Write(p []byte) (int, error) {
	t.data = append(t.data, p...)
	t.data = t.data[max(0, len(t.data)-keptBytes):]
	return len(p), nil
}

// lines returns the last lines, each indented on a line of its own.
func (t *tail) lines() (text string) {
	lines := strings.FieldsFunc(string(t.data), func(c rune) bool { return c == '\n' || c == '\r' })
	for _, line := range lines[max(0, len(lines)-keptLines):] {
		text += "\n    " + line
	}
	return text
}
