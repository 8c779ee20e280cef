//go:build unix

package e2e

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/spf13/cobra"

	"github.com/affix-oci/affix/cmd"
	"github.com/affix-oci/affix/internal/display"
	"github.com/affix-oci/affix/test/rig"
)

// exampleWorld is what the examples take for granted.
const exampleWorld = `
affix push localhost:5000/app:v1 app.bin --export-manifest manifest.json
affix push localhost:5000/app:amd64 app.bin --artifact-platform linux/amd64
affix push localhost:5000/app:arm64 app.bin --artifact-platform linux/arm64
affix manifest index create localhost:5000/app:multi amd64 arm64
affix attach localhost:5000/app:v1 --artifact-type application/spdx+json sbom.json
affix attach localhost:5000/app:multi --artifact-type application/spdx+json sbom.json --children
affix copy -r localhost:5000/app:v1 --to-oci-layout layout:v1
`

// briefServe runs each serve of an example on a free port of the loopback address, and only until it is ready.
const briefServe = `
affix() {
	if [ "$1" != serve ]; then command affix "$@"; return; fi
	sh -c 'echo $$; exec affix "$@" --addr 127.0.0.1:0' sh "$@" | { read -r pid; grep -q '^Serving on' && kill "$pid"; }
}
`

func runExample(t *testing.T, script string) {
	t.Parallel()
	p, sh := rig.Start(t, rig.Olareg(), rig.On("/v2/_catalog", rig.Answer(200, "application/json", `{"repositories":["app"]}`))), newShell(t)
	sh.files("app.bin", "sbom.sig", "docs/index.md", "token.txt")
	sh.write("sbom.json", []byte(spdxOf("openssl@3.0.5")))
	sh.exec("sh", "-ec", strings.ReplaceAll(briefServe+exampleWorld+script, "localhost:5000", p.Host)).ok()
}

func TestHelpExamples(t *testing.T) {
	t.Parallel()
	var visit func(*cobra.Command)
	visit = func(c *cobra.Command) {
		if c.Example != "" {
			t.Run(c.CommandPath(), func(t *testing.T) { runExample(t, c.Example) })
		} else if !c.HasSubCommands() {
			t.Errorf("%s has no example", c.CommandPath())
		}
		for _, sub := range c.Commands() {
			visit(sub)
		}
	}
	visit(cmd.NewRoot(&display.Console{}))
	if help := newShell(t).affix("push", "--help"); !regexp.MustCompile(`(?s)\nExamples:\n.*affix push .*\nUsage:`).MatchString(help) {
		t.Errorf("the examples do not lead:\n%s", help)
	}
}

// Blocks marked sh are run. Those that install or build are marked console.
func TestDocumentExamples(t *testing.T) {
	t.Parallel()
	pages, err := filepath.Glob("../../docs/*.md")
	rig.Must(t, err)
	for _, page := range append(pages, "../../README.md") {
		text, err := os.ReadFile(page)
		rig.Must(t, err)
		blocks := regexp.MustCompile("(?s)```sh\n(.*?)```").FindAllSubmatch(text, -1)
		if len(blocks) == 0 && filepath.Base(page) == "README.md" {
			t.Error("the README has no example")
		}
		for _, block := range blocks {
			t.Run(filepath.Base(page), func(t *testing.T) { runExample(t, string(block[1])) })
		}
	}
}
