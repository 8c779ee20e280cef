//go:build !windows

package display

func enableEscapes(int) bool { return true }
