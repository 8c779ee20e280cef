package display

import (
	"regexp"
	"strings"
	"testing"
	"unicode"
)

func TestFramesFitTheTerminal(t *testing.T) {
	f := &frame{verbs: Downloading, count: 500, finished: 123, size: 5 << 30, done: 1 << 30, speed: 25 << 20}
	for _, name := range strings.Fields(strings.Repeat("a 日本語のとても長いファイル名ですよ本当に長いですね😀.txt \x1b[2J some/very/long/path/that/goes/on/and/on/for/a/while/file-42.bin ", 10)) {
		f.active = append(f.active, &bar{name: name, size: 1 << 30, done: 1 << 29})
	}
	for width := 1; width < 200; width++ {
		lines := f.render(width, 6)
		if len(lines) > 5 {
			t.Fatalf("%d lines in a height of 6", len(lines))
		}
		for _, line := range lines {
			if cells.StringWidth(line) >= width || strings.Contains(line, "\x1b") {
				t.Fatalf("at %d columns: %q", width, line)
			}
		}
	}
	text := strings.Join(f.render(60, 24), "\n")
	for _, want := range []string{"file-42.bin", " 50%", "and 32 more", "Downloading 123/500", "20%", "25 MiB/s", "2m44s left"} {
		if !strings.Contains(text, want) {
			t.Errorf("%q is not in:\n%s", want, text)
		}
	}
}

func FuzzTextFromAStoreIsInert(f *testing.F) {
	f.Add("\x1b]0;title\a\u009b\u202e\xff")
	f.Add("\"] --> x[\"<script>`%%{init}%%\n")
	f.Add("two\nlines")
	label := regexp.MustCompile(`^([\pL\p{Nd} ./:+-]|#\d+;)*$`)
	f.Fuzz(func(t *testing.T, text string) {
		if strings.ContainsFunc(Escape(text)+scalar(text), func(r rune) bool { return unicode.IsControl(r) || r == '\u202e' }) {
			t.Fatalf("%q and %q", Escape(text), scalar(text))
		}
		if !label.MatchString(mermaidText(text)) {
			t.Fatal(mermaidText(text))
		}
	})
}
