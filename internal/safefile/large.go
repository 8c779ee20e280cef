package safefile

import (
	"cmp"
	"io"
	"os"
	"path/filepath"
)

// syncStep is how much is written between two requests to sync.
const syncStep = 16 << 20

// ReplaceLarge is Replace for a file that takes long to write. It syncs in the
// background as the file grows, so that little is left to wait for at the end.
func ReplaceLarge(path string, write func(io.Writer) error) error {
	return replace(path, filepath.Dir(path), func(f *os.File) error {
		w := &syncingWriter{file: f, due: make(chan struct{}, 1)}
		synced := make(chan error)
		go func() {
			var failed error // the system reports a failed write only once
			for range w.due {
				failed = cmp.Or(failed, f.Sync())
			}
			synced <- failed
		}()
		err := write(w)
		close(w.due)
		return cmp.Or(err, <-synced)
	})
}

type syncingWriter struct {
	file     *os.File
	due      chan struct{}
	unsynced int
}

func (w *syncingWriter) Write(p []byte) (int, error) {
	n, err := w.file.Write(p)
	w.unsynced += n
	if w.unsynced >= syncStep {
		w.unsynced = 0
		select {
		case w.due <- struct{}{}:
		default:
		}
	}
	return n, err
}
