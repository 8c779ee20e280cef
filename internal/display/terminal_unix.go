//go:build unix

package display

import (
	"os"
	"os/signal"
	"syscall"
)

func enableEscapes(int) bool { return true }

func notifySuspend(c chan<- os.Signal) { signal.Notify(c, syscall.SIGTSTP) }

// suspend does what Ctrl-Z would have done had it not been caught.
func suspend() { _ = syscall.Kill(os.Getpid(), syscall.SIGSTOP) }
