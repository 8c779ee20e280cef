package display

import (
	"github.com/sirupsen/logrus"

	"github.com/affix-oci/affix/internal/notice"
)

// Notify shows a notice on standard error, unless the same has been shown before.
func (c *Console) Notify(n notice.Notice) {
	if _, repeated := c.shown.LoadOrStore(n, true); repeated {
		return
	}
	if n.Level == notice.Warning {
		logrus.Warn(n.Message)
	} else {
		logrus.Info(n.Message)
	}
}

// TakeLog sends logrus to standard error.
func (c *Console) TakeLog(debug bool) {
	logrus.SetOutput(logWriter{c})
	logrus.SetFormatter(logFormat{})
	logrus.SetLevel(logrus.InfoLevel)
	if debug {
		logrus.SetLevel(logrus.DebugLevel)
	}
}

type logWriter struct{ console *Console }

func (w logWriter) Write(p []byte) (int, error) {
	w.console.printErr(string(p))
	return len(p), nil
}

type logFormat struct{}

func (logFormat) Format(entry *logrus.Entry) ([]byte, error) {
	prefix := "Warning:"
	switch entry.Level {
	case logrus.InfoLevel:
		prefix = "Notice:"
	case logrus.DebugLevel:
		prefix = entry.Time.Format("15:04:05.000") + " DEBUG"
	default:
	}
	return []byte(prefix + " " + Escape(entry.Message) + "\n"), nil
}
