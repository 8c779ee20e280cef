package safefile

import "os"

// Scratch is a file in the temporary directory that lasts until Close. Where the system
// allows, it has no name, so that not even a kill leaves it behind.
type Scratch struct {
	*os.File
	isNamed bool
}

// NewScratch returns an empty file.
func NewScratch() (*Scratch, error) {
	if f, err := openNameless(os.TempDir()); err == nil {
		return &Scratch{File: f}, nil
	}
	f, err := os.CreateTemp("", "affix-")
	if err != nil {
		return nil, err
	}
	return &Scratch{f, os.Remove(f.Name()) != nil}, nil
}

// Close removes the file.
func (s *Scratch) Close() error {
	err := s.File.Close()
	if s.isNamed {
		_ = os.Remove(s.Name()) // the work is done, and a file that is left does no harm to it
	}
	return err
}
