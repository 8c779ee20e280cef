//go:build !linux || !(amd64 || arm64)

package rig

import (
	"errors"
	"os/exec"
)

// FileWatcher needs Linux.
type FileWatcher struct{}

// NewFileWatcher returns errors.ErrUnsupported.
func NewFileWatcher(T) (*FileWatcher, error) { return nil, errors.ErrUnsupported }

// Watch does nothing.
func (*FileWatcher) Watch(T, *exec.Cmd, FileJudge) (stop func()) { return func() {} }
