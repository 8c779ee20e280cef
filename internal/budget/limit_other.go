//go:build !unix

package budget

func openFileLimit() int { return plenty }
