// Package display shows progress and results as text, trees, JSON or templates.
package display

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"os"
	"strconv"
	"strings"
	"sync"
	"unicode"
	"unicode/utf8"

	"golang.org/x/term"
)

// Console is the three standard streams. All output goes through it, so that nothing is printed into
// the progress bars.
type Console struct {
	// NoTTY treats a terminal as a pipe.
	NoTTY bool
	// LogsJSON writes notices, warnings and errors as JSON lines.
	LogsJSON bool
	// Terse leaves out the status lines of content that has no name.
	Terse bool

	rawIn    io.Reader
	in       *bufio.Reader
	out, err io.Writer
	ctx      context.Context

	mu       sync.Mutex
	live     *live
	writeErr error
	// shown holds the notices so far.
	shown sync.Map
}

// NewConsole returns a console whose reads end when ctx does. So do writes that nobody reads.
func NewConsole(ctx context.Context, in io.Reader, out, err io.Writer) *Console {
	return &Console{rawIn: in, in: bufio.NewReaderSize(interruptibleReader{ctx, in}, 64<<10), out: interruptible(ctx, out), err: interruptible(ctx, err), ctx: ctx}
}

// Stdin returns standard input.
func (c *Console) Stdin() io.Reader { return c.in }

// terminal returns the descriptor of stream if it is a terminal.
func terminal(stream io.Writer) (fd int, ok bool) {
	f, isFile := stream.(*os.File)
	if !isFile {
		return 0, false
	}
	return int(f.Fd()), term.IsTerminal(int(f.Fd()))
}

func terminalSize(w io.Writer) (width, height int) {
	fd, _ := terminal(w)
	width, height, err := term.GetSize(fd)
	if err != nil || width <= 0 || height <= 0 {
		return 80, 24
	}
	return width, height
}

func (c *Console) isRich(w io.Writer) bool {
	fd, ok := terminal(w)
	return ok && !c.NoTTY && os.Getenv("TERM") != "dumb" && enableEscapes(fd)
}

func colourAllowed() bool { return os.Getenv("NO_COLOR") == "" }

// Write writes to standard output as it is.
func (c *Console) Write(p []byte) (int, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.live != nil && c.live.sharesStdout {
		c.live.erase()
	}
	n, err := c.out.Write(p)
	if c.writeErr == nil {
		c.writeErr = err
	}
	return n, err
}

// WriteErr is the first failure to write to standard output.
func (c *Console) WriteErr() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.writeErr
}

func (c *Console) print(text string) {
	_, _ = c.Write([]byte(text)) // kept for WriteErr
}

// Linef writes one line to standard output, with control characters escaped.
func (c *Console) Linef(format string, args ...any) {
	c.print(Escape(fmt.Sprintf(format, args...)) + "\n")
}

// Lines writes each line to standard output, escaped.
func (c *Console) Lines(lines []string) {
	var text strings.Builder
	for _, line := range lines {
		text.WriteString(Escape(line) + "\n")
	}
	c.print(text.String())
}

// Notice writes text, which may have several lines, to standard error.
func (c *Console) Notice(text string) {
	c.printErr(escapeLines(text) + "\n")
}

func (c *Console) printErr(text string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.live != nil {
		c.live.erase()
	}
	_, _ = io.WriteString(c.err, text) // there is nowhere left to report this
}

func isUnsafe(r rune) bool {
	return unicode.IsControl(r) || unicode.Is(unicode.Bidi_Control, r) || r == '\u2028' || r == '\u2029'
}

// Escape replaces control characters with visible escapes, so that text from a registry cannot control
// the terminal.
func Escape(text string) string {
	if utf8.ValidString(text) && !strings.ContainsFunc(text, isUnsafe) {
		return text
	}
	var escaped strings.Builder
	for _, r := range text {
		if isUnsafe(r) {
			escaped.WriteString(strings.Trim(strconv.QuoteRuneToASCII(r), "'"))
		} else {
			escaped.WriteRune(r)
		}
	}
	return escaped.String()
}

func escapeLines(text string) string {
	lines := strings.Split(text, "\n")
	for i, line := range lines {
		cells := strings.Split(line, "\t")
		for j, cell := range cells {
			cells[j] = Escape(cell)
		}
		lines[i] = strings.Join(cells, "\t")
	}
	return strings.Join(lines, "\n")
}
