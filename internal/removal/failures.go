package removal

import (
	"errors"
	"fmt"
	"strings"

	"github.com/affix-oci/affix/internal/fault"
)

// maxInARow is how many deletes may fail in a row for what is hardly their fault, such as a server error.
const maxInARow = 16

// maxNamed is how many failures an error names after the first.
const maxNamed = 20

// failures gathers what goes wrong in a removal.
type failures struct {
	// losses left the store in a worse state than before, so each is told in full.
	losses []error
	first  error
	others []string
	inARow int
}

var errGivenUp = errors.New("gave up on the rest, since one delete after another fails")

func (f *failures) addLoss(err error) {
	if err != nil {
		f.losses = append(f.losses, err)
	}
}

// add takes the failure to remove a manifest or a tag. A refusal says nothing about the others.
func (f *failures) add(name string, err error) {
	if f.first == nil {
		f.first = fmt.Errorf("%s: %w", name, err)
	} else {
		f.others = append(f.others, name)
	}
	if fault.KindOf(err) == fault.Other {
		f.inARow++
	}
}

func (f *failures) outage() error {
	if f.inARow >= maxInARow {
		return errGivenUp
	}
	return nil
}

// join returns all as one error, or nil. stopped is why the removal did not go on, if it did not.
func (f *failures) join(stopped error) error {
	var others error
	if len(f.others) > 0 {
		names := strings.Join(f.others[:min(maxNamed, len(f.others))], "\n  ")
		if len(f.others) > maxNamed {
			names += "\n  ..."
		}
		others = fmt.Errorf("%d more could not be deleted:\n  %s", len(f.others), names)
	}
	return errors.Join(append(f.losses, f.first, others, stopped)...)
}
