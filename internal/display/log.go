package display

import (
	"encoding/json"
	"time"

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
	logrus.SetFormatter(logFormat{c.LogsJSON})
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

type logFormat struct{ isJSON bool }

func (f logFormat) Format(entry *logrus.Entry) ([]byte, error) {
	level, prefix := string(notice.Warning), "Warning:"
	switch entry.Level {
	case logrus.InfoLevel:
		level, prefix = string(notice.Info), "Notice:"
	case logrus.DebugLevel:
		level, prefix = "debug", entry.Time.Format("15:04:05.000")+" DEBUG"
	default:
	}
	if f.isJSON {
		return logLine{Time: entry.Time, Level: level, Message: entry.Message}.encode(), nil
	}
	return []byte(prefix + " " + Escape(entry.Message) + "\n"), nil
}

// logLine is one line of a log in JSON.
type logLine struct {
	Time     time.Time `json:"time"`
	Level    string    `json:"level"`
	Message  string    `json:"message"`
	Hint     string    `json:"hint,omitempty"`
	ExitCode int       `json:"exitCode,omitempty"`
}

func (l logLine) encode() []byte {
	data, _ := json.Marshal(l) // strings and a time of today always encode
	return append(data, '\n')
}

// Fail shows why a command ends. In text, the message follows the heading. The hint may be empty.
func (c *Console) Fail(heading, message, hint string, exitCode int) {
	if c.LogsJSON {
		c.printErr(string(logLine{time.Now(), "error", message, hint, exitCode}.encode()))
		return
	}
	c.Notice(heading + message)
	if hint != "" {
		c.Notice("Hint: " + hint)
	}
}
