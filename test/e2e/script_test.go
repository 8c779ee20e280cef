package e2e

import (
	"crypto/tls"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"os/exec"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/rogpeppe/go-internal/testscript"
	"golang.org/x/text/encoding/unicode"

	"github.com/affix-oci/affix/test/rig"
)

// TestScenarios runs the scripts that hold for any registry, which is in $REG.
func TestScenarios(t *testing.T) {
	t.Parallel()
	for name, backend := range backends {
		if name == "artifacts" {
			continue // it keeps the tags of a deleted manifest; scripts that need it ask for it
		}
		t.Run(name, func(t *testing.T) { runScripts(t, "testdata/any", backend) })
	}
}

// TestScripts runs the scripts that choose their own registries, or need none.
func TestScripts(t *testing.T) { runScripts(t, "testdata/own", nil) }

var scriptBackends = map[string]rig.Backend{
	"api":            rig.Olareg(),
	"tags":           rig.Olareg(rig.NoAPI),
	"artifacts":      rig.Permissive(true),
	"artifacts-tags": rig.Permissive(false),
	"basic":          rig.Olareg(rig.BasicAuth),
	"token":          rig.Olareg(rig.TokenAuth),
}

func allProfiles() map[string]rig.Profile {
	all := map[string]rig.Profile{}
	for _, group := range []map[string]rig.Profile{rig.FormProfiles, rig.RefusalProfiles, rig.ReferrersProfiles, rig.DeleteProfiles, rig.TransferProfiles} {
		maps.Copy(all, group)
	}
	return all
}

// world is the state of one script.
type world struct {
	t       rig.T
	proxies map[string]*rig.Proxy
}

type worldKey struct{}

func runScripts(t *testing.T, dir string, backend rig.Backend) {
	t.Parallel()
	testscript.Run(t, testscript.Params{
		Dir: dir,
		// [zot] is for the lines that zot refuses, as it checks more than other registries do.
		Condition: func(name string) (bool, error) {
			if name != "zot" {
				return false, fmt.Errorf("unknown condition %q", name)
			}
			return strings.HasSuffix(t.Name(), "/zot"), nil
		},
		Setup: func(env *testscript.Env) error {
			w := &world{env.T().(rig.T), map[string]*rig.Proxy{}}
			env.Values[worldKey{}] = w
			env.Vars = append(append(env.Vars, environment(env.WorkDir+"/home")...), "PASSWORD="+rig.Password, "SBOM="+rig.SBOM, "SIG="+rig.Signature)
			if backend != nil {
				w.proxies["REG"] = rig.Start(w.t, backend)
				env.Setenv("REG", w.proxies["REG"].Host)
			}
			return nil
		},
		Cmds: map[string]command{
			"affix": func(ts *testscript.TestScript, negated bool, args []string) {
				ts.Check(checkExit(ts, negated, append([]string{"0", "affix"}, args...)))
			},
			"exits":    func(ts *testscript.TestScript, negated bool, args []string) { ts.Check(checkExit(ts, negated, args)) },
			"registry": neverNegated(startRegistry),
			"requests": neverNegated(requests),
			"capture":  neverNegated(capture),
			"expand":   neverNegated(expand),
			"mode":     neverNegated(mode),
			"encode":   neverNegated(encode),
		},
	})
}

type command = func(ts *testscript.TestScript, negated bool, args []string)

// neverNegated refuses a leading !, which would otherwise be ignored.
func neverNegated(run func(*testscript.TestScript, []string)) command {
	return func(ts *testscript.TestScript, negated bool, args []string) {
		if negated {
			ts.Fatalf("this command does not take a !")
		}
		run(ts, args)
	}
}

// exits CODE PROGRAM ARGS... runs a program and requires its exit code or, after a !, any other.
func checkExit(ts *testscript.TestScript, negated bool, args []string) error {
	code := 0
	err := ts.Exec(args[1], args[2:]...)
	if exit, ok := errors.AsType[*exec.ExitError](err); ok {
		code, err = exit.ExitCode(), nil
	}
	if err == nil && (strconv.Itoa(code) == args[0]) == negated {
		return fmt.Errorf("exited %d; the script has %s, negated: %t", code, args[0], negated)
	}
	return err
}

// registry VAR KIND [tls] starts a backend or a profile, and puts its host in $VAR.
// With tls, the certificate is in VAR.crt.
func startRegistry(ts *testscript.TestScript, args []string) {
	w := ts.Value(worldKey{}).(*world)
	var p *rig.Proxy
	switch backend := scriptBackends[args[1]]; {
	case backend == nil:
		p = allProfiles()[args[1]].Start(w.t)
	case slices.Contains(args, "tls"):
		p = rig.StartTLS(w.t, backend, &tls.Config{})
		ts.Check(os.WriteFile(ts.MkAbs(args[0]+".crt"), p.CA, 0o600))
	default:
		p = rig.Start(w.t, backend)
	}
	w.proxies[args[0]] = p
	ts.Setenv(args[0], p.Host)
	ts.Setenv(args[0]+"_PORT", p.Host[strings.LastIndexByte(p.Host, ':')+1:])
}

// requests VAR PATTERN COUNT requires that so many requests have matched so far.
func requests(ts *testscript.TestScript, args []string) {
	if got := ts.Value(worldKey{}).(*world).proxies[args[0]].Count(args[1]); strconv.Itoa(got) != args[2] {
		ts.Fatalf("%d requests match, want %s", got, args[2])
	}
}

// capture VAR puts the last digest on standard output in $VAR, and its referrers tag in $VAR_TAG.
func capture(ts *testscript.TestScript, args []string) {
	out := ts.ReadFile("stdout")
	at := strings.LastIndex(out, "sha256:")
	if at < 0 {
		ts.Fatalf("there is no digest on standard output")
	}
	d := out[at : at+len("sha256:")+64]
	ts.Setenv(args[0], d)
	ts.Setenv(args[0]+"_TAG", strings.Replace(d, ":", "-", 1))
}

// expand FILE replaces the variables in a file.
func expand(ts *testscript.TestScript, args []string) {
	ts.Check(os.WriteFile(ts.MkAbs(args[0]), []byte(os.Expand(ts.ReadFile(args[0]), ts.Getenv)), 0o600))
}

// mode FILE OCTAL requires the permissions of a file.
func mode(ts *testscript.TestScript, args []string) {
	info, err := os.Lstat(ts.MkAbs(args[0]))
	ts.Check(err)
	if got := fmt.Sprintf("%o", info.Mode()&fs.ModePerm); got != args[1] {
		ts.Fatalf("the mode is %s, want %s", got, args[1])
	}
}

// encode utf16|bom FROM TO saves a file as PowerShell does, with CRLF.
func encode(ts *testscript.TestScript, args []string) {
	encoding := unicode.UTF8BOM
	if args[0] == "utf16" {
		encoding = unicode.UTF16(unicode.LittleEndian, unicode.UseBOM)
	}
	text, err := encoding.NewEncoder().String(strings.ReplaceAll(ts.ReadFile(args[1]), "\n", "\r\n"))
	ts.Check(err)
	ts.Check(os.WriteFile(ts.MkAbs(args[2]), []byte(text), 0o600))
}
