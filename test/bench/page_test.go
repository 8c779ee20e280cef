//go:build linux

package main

import "testing"

func TestRowsReplaceThoseOfTheirWork(t *testing.T) {
	const first, second = "| Work, a |\n|---|\n| pull | 1 |\n|  | 2 |\n| push | 3 |\n", "\n| Work, b |\n|---|\n| pull | 4 |\n"
	for _, c := range []struct{ table, work, want string }{
		{"a", "pull", "| Work, a |\n|---|\nNEW\n| push | 3 |\n" + second},
		{"a", "copy", first + "NEW\n" + second},
		{"b", "pull", first + "\n| Work, b |\n|---|\nNEW\n"},
	} {
		if got, _ := replaceRows(first+second, c.table, c.work, "NEW\n"); got != c.want {
			t.Errorf("%s in %s:\n%s", c.work, c.table, got)
		}
	}
}
