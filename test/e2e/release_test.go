//go:build interop && unix

package e2e

import (
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/affix-oci/affix/test/rig"
)

// eachRelease runs check with the binary of every release that the Makefile lists.
func eachRelease(t *testing.T, check func(t *testing.T, release string)) {
	t.Parallel()
	dirs := strings.Fields(os.Getenv("AFFIX_RELEASES"))
	if len(dirs) == 0 {
		t.Fatal("AFFIX_RELEASES names no release; make test-interop builds them and sets it")
	}
	for _, dir := range dirs {
		t.Run(filepath.Base(dir), func(t *testing.T) {
			t.Parallel()
			check(t, filepath.Join(dir, "affix"))
		})
	}
}

var (
	helpFlag    = regexp.MustCompile(`(?m)^  (?:(-\w), |    )(--[\w-]+)( \S+)?  `)
	helpAliases = regexp.MustCompile(`(?m)^Aliases:\n  (.*)$`)
	completion  = regexp.MustCompile(`(?m)^([\w-]+)\t`)
)

// flagsIn returns the long and short flags of a help text, and whether each takes a value.
func flagsIn(help string) map[string]bool {
	flags := map[string]bool{}
	for _, match := range helpFlag.FindAllStringSubmatch(help, -1) {
		flags[match[1]], flags[match[2]] = match[3] != "", match[3] != ""
	}
	delete(flags, "")
	return flags
}

// accepts tries a flag that the help does not spell out.
func (sh *shell) accepts(command []string, flag string, takesValue bool) bool {
	if takesValue {
		return strings.Contains(sh.try(append(slices.Clip(command), flag)...).stderr, "needs an argument")
	}
	return strings.Contains(sh.try(append(slices.Clip(command), flag, "--help")...).stdout, "Usage:")
}

func TestReleasedCommandsAndFlagsAreAccepted(t *testing.T) {
	eachRelease(t, func(t *testing.T, release string) {
		sh, commands, flags := newShell(t), 0, 0
		var visit func(path ...string)
		visit = func(path ...string) {
			then, now := sh.exec(release, append(path, "--help")...).ok(), sh.affix(append(path, "--help")...)
			// The help of an unknown command is that of its parent.
			if usage := "Usage:\n  " + strings.Join(append([]string{"affix"}, path...), " "); !strings.Contains(now, usage) {
				t.Errorf("the command %q is gone", path)
			}
			if aliases := helpAliases.FindStringSubmatch(then); aliases != nil {
				for alias := range strings.SplitSeq(aliases[1], ", ") {
					if sh.try(slices.Concat(path[:len(path)-1], []string{alias, "--help"})...).stdout != now+"\n" {
						t.Errorf("%q is no longer an alias of %q", alias, path)
					}
				}
			}
			today := flagsIn(now)
			for flag, takesValue := range flagsIn(then) {
				if got, shown := today[flag]; shown && got != takesValue || !shown && !sh.accepts(path, flag, takesValue) {
					t.Errorf("%q has lost %s, or changed whether it takes a value", path, flag)
				}
				flags++
			}
			commands++
			if !strings.Contains(then, " COMMAND\n") {
				return
			}
			for _, match := range completion.FindAllStringSubmatch(sh.exec(release, slices.Concat([]string{"__complete"}, path, []string{""})...).ok(), -1) {
				if match[1] != "help" {
					visit(append(slices.Clip(path), match[1])...)
				}
			}
		}
		visit()
		if commands < 30 || flags < 600 {
			t.Fatalf("only %d commands and %d flags were found in the help of the release", commands, flags)
		}
		sh.affix("version", "--verbose", "-v") // which no help shows
	})
}

// fieldsOf adds the path and the kind of each value in a JSON document.
func fieldsOf(path string, value any, fields map[string]bool) map[string]bool {
	fields[fmt.Sprintf("%s (%T)", path, value)] = true
	switch value := value.(type) {
	case map[string]any:
		for key, field := range value {
			fieldsOf(path+"."+key, field, fields)
		}
	case []any:
		for _, item := range value {
			fieldsOf(path+"[]", item, fields)
		}
	}
	return fields
}

// TestReleasedFieldsAndExitCodesHold runs one script with both binaries, each on a registry of its own.
func TestReleasedFieldsAndExitCodesHold(t *testing.T) {
	script, err := os.ReadFile("testdata/release.txt")
	rig.Must(t, err)
	eachRelease(t, func(t *testing.T, release string) {
		then, now := runReleaseScript(t, release, string(script)), runReleaseScript(t, "affix", string(script))
		for i, was := range then {
			if !strings.HasPrefix(was.stdout, "{") {
				continue
			}
			lost := fieldsOf("", decode[any](t, was.stdout), map[string]bool{})
			for field := range fieldsOf("", decode[any](t, now[i].stdout), map[string]bool{}) {
				delete(lost, field)
			}
			if len(lost) > 0 {
				t.Errorf("%s\nhas lost %s", now[i].line, strings.Join(slices.Sorted(maps.Keys(lost)), ", "))
			}
		}
	})
}

func runReleaseScript(t *testing.T, binary, script string) (outcomes []outcome) {
	sh := newShell(t)
	sh.files("file", "other")
	variables := map[string]string{
		"REG": rig.Start(t, rig.Olareg(rig.NoAPI)).Host, "LOCKED": rig.Start(t, rig.Olareg(rig.BasicAuth)).Host,
		"CATALOG": rig.Start(t, rig.Permissive(true)).Host,
		"KEEPS":   rig.DeleteProfiles["no-delete"].Start(t).Host, "ABSENT": "sha256:" + strings.Repeat("a", 64),
	}
	for line := range strings.Lines(script) {
		words := strings.Fields(os.Expand(line, func(name string) string { return variables[name] }))
		if len(words) == 0 || words[0] == "#" {
			continue
		}
		got := sh.exec(binary, words[1:]...)
		if name, captures := strings.CutSuffix(words[0], "="); captures {
			variables[name] = got.ok()
			variables[name+"_TAG"] = tagOf(got.ok())
		} else if fmt.Sprint(got.code) != words[0] {
			t.Fatalf("%s\nexited %d, want %s\n%s", got.line, got.code, words[0], got.stderr)
		}
		outcomes = append(outcomes, got)
	}
	return outcomes
}
