//go:build unix

package e2e

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/creack/pty"
	"github.com/mattn/go-runewidth"

	"github.com/affix-oci/affix/test/rig"
)

const hideCursor, showCursor = "\x1b[?25l", "\x1b[?25h"

var (
	escapeSequence = regexp.MustCompile(`\x1b\[[?\d;]*[A-Za-z]`)
	colour         = regexp.MustCompile(`\x1b\[[\d;]*m`)
)

// terminal is affix running in a pseudo-terminal.
type terminal struct {
	t    *testing.T
	cmd  *exec.Cmd
	pty  *os.File
	done chan struct{}

	mu     sync.Mutex
	output strings.Builder
}

func (sh *shell) inTerminal(columns uint16, args ...string) *terminal {
	term := &terminal{t: sh.t, cmd: sh.command("affix", args...), done: make(chan struct{})}
	var err error
	term.pty, err = pty.StartWithSize(term.cmd, &pty.Winsize{Rows: 24, Cols: columns})
	rig.Must(sh.t, err)
	sh.t.Cleanup(func() { _ = term.pty.Close() })
	go func() {
		_, _ = io.Copy(term, term.pty) // it ends in an error when the program does
		close(term.done)
	}()
	return term
}

func (term *terminal) Write(p []byte) (int, error) {
	term.mu.Lock()
	defer term.mu.Unlock()
	return term.output.Write(p)
}

func (term *terminal) text() string {
	term.mu.Lock()
	defer term.mu.Unlock()
	return term.output.String()
}

// await waits for output after an offset to match, and returns the offset that it has reached.
func (term *terminal) await(from int, pattern string) int {
	term.t.Helper()
	for matcher := regexp.MustCompile(pattern); !matcher.MatchString(term.text()[from:]); {
		select {
		case <-term.done:
			if !matcher.MatchString(term.text()[from:]) {
				term.t.Fatalf("%q never showed in %q", pattern, term.text())
			}
		case <-time.After(10 * time.Millisecond):
		}
	}
	return len(term.text())
}

func (term *terminal) keys(text string) {
	_, err := term.pty.WriteString(text)
	rig.Must(term.t, err)
}

// finish requires an exit code and a visible cursor, and returns all output.
func (term *terminal) finish(code int) string {
	term.t.Helper()
	_ = term.cmd.Wait() // the exit code tells
	<-term.done
	text := term.text()
	if got := term.cmd.ProcessState.ExitCode(); got != code || strings.LastIndex(text, hideCursor) > strings.LastIndex(text, showCursor) {
		term.t.Fatalf("exited %d, want %d with the cursor shown: %q", got, code, text[max(0, len(text)-2000):])
	}
	return text
}

// framesFit requires every frame of bars to fit the terminal.
func framesFit(t *testing.T, output string, columns int) {
	t.Helper()
	frames := strings.Split(output, hideCursor)[1:]
	if len(frames) == 0 {
		t.Fatal("there are no frames")
	}
	for _, frame := range frames {
		frame, _, _ = strings.Cut(frame, showCursor)
		lines := strings.Split(escapeSequence.ReplaceAllString(frame, ""), "\n")
		for _, line := range lines {
			if len(lines) > 10 || runewidth.StringWidth(strings.Trim(line, "\r ")) >= columns {
				t.Fatalf("%d lines, with %q in %d columns", len(lines), line, columns)
			}
		}
	}
}

// gate holds the matching requests until open is called.
func gate(pattern string) (habit rig.Habit, open func()) {
	opened := make(chan struct{})
	return rig.On(pattern, func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		select {
		case <-opened:
			next.ServeHTTP(w, r)
		case <-r.Context().Done():
		}
	}), func() { close(opened) }
}

func TestProgressWithManyWideNamesAndAResize(t *testing.T) {
	t.Parallel()
	hold, open := gate("^POST")
	p, sh := rig.Start(t, rig.Olareg(), hold), newShell(t)
	var names []string
	for i := range 500 {
		names = append(names, fmt.Sprintf("リリースノートとチェックサムの一覧-%03d.txt", i))
	}
	sh.files(names...)
	term := sh.inTerminal(100, append([]string{"push", p.Host + "/app:v1"}, names...)...)
	wide := term.await(0, `and \d+ more`)
	rig.Must(t, pty.Setsize(term.pty, &pty.Winsize{Rows: 24, Cols: 60}))
	// One frame may have been on its way.
	narrow := term.await(term.await(wide, "left"), "left")
	term.await(narrow, `…(?s:.*)Uploading.* 0/501.*B/s.*left`)
	open()
	output := term.finish(0)
	framesFit(t, output, 100)
	framesFit(t, output[narrow:], 60)
	if after := output[strings.LastIndex(output, showCursor):]; strings.Count(after, "\n") != 4 || !strings.Contains(after, "Digest: sha256:") {
		t.Fatalf("what stays: %q", after)
	}
}

func TestInterruptsRestoreTheCursor(t *testing.T) {
	t.Parallel()
	p, sh := rig.Start(t, rig.Olareg()), newShell(t)
	sh.files("file")
	sh.affix("push", p.Host+"/app:v1", "file")
	hold, _ := gate("^GET .*/blobs/")
	p.SetHabits(hold)
	for _, interrupt := range []func(*terminal){
		func(term *terminal) { term.keys("\x03") },
		func(term *terminal) { rig.Must(t, term.cmd.Process.Signal(syscall.SIGTERM)) },
		func(term *terminal) {
			term.keys("\x1a") // Ctrl-Z
			term.await(0, regexp.QuoteMeta(showCursor))
			var stopped syscall.WaitStatus
			_, err := syscall.Wait4(term.cmd.Process.Pid, &stopped, syscall.WUNTRACED, nil)
			rig.Must(t, errors.Join(err, term.cmd.Process.Signal(syscall.SIGCONT)))
			term.keys("\x03")
		},
	} {
		term := sh.inTerminal(60, "pull", p.Host+"/app:v1", "-o", "out")
		term.await(0, "file.*0%")
		interrupt(term)
		term.finish(130)
	}
}

func TestPlainOutputOnRequest(t *testing.T) {
	t.Parallel()
	sh := newShell(t)
	sh.files("file")
	if output := sh.inTerminal(80, "push", "--oci-layout", "layout:v1", "file", "--no-tty").finish(0); strings.Contains(output, "\x1b") || !strings.Contains(output, "Uploaded ") {
		t.Errorf("--no-tty: %q", output)
	}
	created := "org.opencontainers.image.created=" + time.Now().Add(-73*time.Hour).Format(time.RFC3339)
	sbom := sh.digest("attach", "--oci-layout", "layout:v1", "--artifact-type", rig.SBOM, "-a", created, "-a", "evil=\x1b[2J")
	discover := []string{"discover", "--oci-layout", "layout:v1"}
	coloured := sh.inTerminal(80, discover...).finish(0)
	if want := "└── application/spdx+json (sbom)  " + sbom[7:19] + "  3d ago\r\n"; !colour.MatchString(coloured) || !strings.HasSuffix(colour.ReplaceAllString(coloured, ""), want) {
		t.Errorf("the tree: %q", coloured)
	}
	for line := range strings.Lines(colour.ReplaceAllString(sh.inTerminal(40, discover...).finish(0), "")) {
		if runewidth.StringWidth(strings.TrimSpace(line)) >= 40 {
			t.Errorf("in 40 columns: %q", line)
		}
	}
	sh.env = append(sh.env, "NO_COLOR=1")
	equal(t, "NO_COLOR", sh.inTerminal(80, discover...).finish(0), colour.ReplaceAllString(coloured, ""))
	for _, flag := range []string{"--no-tty", "--format=go-template={{.referrers}}"} {
		if output := sh.inTerminal(80, append(discover, flag)...).finish(0); strings.Contains(output, "\x1b") || !strings.Contains(output, "[2J") {
			t.Errorf("%s: %q", flag, output)
		}
	}
	if want := "n1[\"application/spdx+json<br/>" + sbom[7:19] + "\"]\n  n0 -->|referrer| n1"; !strings.HasSuffix(sh.affix(append(discover, "--format=mermaid")...), want) {
		t.Errorf("the flowchart lacks %q", want)
	}
}

func TestPrompts(t *testing.T) {
	t.Parallel()
	p, sh := rig.Start(t, rig.Olareg(rig.BasicAuth)), newShell(t)
	term := sh.inTerminal(80, "login", p.Host)
	term.await(0, "Username: ")
	term.keys(rig.User + "\n")
	term.await(0, "Password: ")
	term.keys(rig.Password + "\n")
	term.finish(0)

	sh.affix("push", p.Host+"/app:v1")
	for _, answer := range []struct {
		keys       string
		code, left int
	}{{"\x03", 130, 0}, {"\n", 0, 0}, {"y\n", 0, 3}} {
		term = sh.inTerminal(80, "manifest", "delete", p.Host+"/app:v1")
		term.await(0, `tags: v1(?s:.*)\[y/N\] `)
		term.keys(answer.keys)
		term.finish(answer.code)
		sh.try("resolve", p.Host+"/app:v1").exits(answer.left, "")
	}
}
