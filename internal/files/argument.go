// Package files turns files and directories into blobs, and blobs back into them.
package files

import (
	"io"
	"os"
	"strings"

	"golang.org/x/text/unicode/norm"

	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/reference"
)

// Stdin is the path that stands for standard input.
const Stdin = "-"

// Argument is a file as a command line names it.
type Argument struct {
	Path      string
	MediaType string
}

// ParseArgument reads path[:mediatype] for a file that is to be read. The name
// of an existing file wins over a split at its colon.
func ParseArgument(text string) Argument {
	if path, found := locate(text); found && text != Stdin {
		return Argument{Path: path}
	}
	arg := SplitArgument(text)
	arg.Path, _ = locate(arg.Path)
	return arg
}

// SplitArgument splits path[:mediatype] at the last colon that is not part of a drive.
func SplitArgument(text string) Argument {
	colon := strings.LastIndexByte(text, ':')
	if colon < 0 || colon == 1 && reference.HasDrive(text) {
		return Argument{Path: text}
	}
	return Argument{Path: text[:colon], MediaType: text[colon+1:]}
}

// locate finds path on disk, trying both Unicode normal forms, since accents may be stored differently than typed.
func locate(path string) (string, bool) {
	for _, spelling := range []string{path, norm.NFC.String(path), norm.NFD.String(path)} {
		if _, err := os.Lstat(spelling); err == nil {
			return spelling, true
		}
	}
	return path, false
}

// ReadSmall returns the content of a file, or of stdin, if it is within limit.
func ReadSmall(path string, stdin io.Reader, limit int64) ([]byte, error) {
	if path != Stdin {
		f, err := os.Open(path)
		if err != nil {
			return nil, fault.Usage.Wrap(err)
		}
		defer f.Close()
		stdin = f
	}
	data, err := io.ReadAll(io.LimitReader(stdin, limit+1))
	if int64(len(data)) > limit {
		return nil, fault.Usage.Errorf("%s is larger than the limit of %d MiB", path, limit>>20)
	}
	return data, err
}
