package display

import (
	"os"

	"golang.org/x/sys/windows"
)

// enableEscapes turns on escape sequences, which a Windows console has off by default.
func enableEscapes(fd int) bool {
	var mode uint32
	handle := windows.Handle(fd)
	return windows.GetConsoleMode(handle, &mode) == nil &&
		windows.SetConsoleMode(handle, mode|windows.ENABLE_VIRTUAL_TERMINAL_PROCESSING) == nil
}

// Windows has no job control.
func notifySuspend(chan<- os.Signal) {}
func suspend()                       {}
