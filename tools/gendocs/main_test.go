package main

import (
	"os"
	"testing"
)

func TestTheReferenceIsFresh(t *testing.T) {
	page, err := os.ReadFile("../../docs/commands.md")
	if err != nil || string(page) != reference() {
		t.Fatalf("docs/commands.md is out of date; run make docs (%v)", err)
	}
}
