//go:build unix

package e2e

import (
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/affix-oci/affix/internal/store/layout"
	"github.com/affix-oci/affix/test/rig"
)

// This file sweeps the commands that only read. They have no target, so their output is what is checked.

func init() {
	for _, line := range []string{
		"find @ --package=openssl --format=json",
		"inspect @:built --format=json",
		"diff @:att @:built --format=json",
		"pull @:mislabelled --artifact-type=sbom --predicate -o -",
		"discover @ --all-tags --sort=size --format=json",
	} {
		name, _, _ := strings.Cut(line, " ")
		sweepJobs = append(sweepJobs, sweepJob{name + "-from-registry", "nothing", func(sc *scenario, t *testing.T) { sc.reading(t, line, randomBackend(sc.random)) }})
	}
	sweepJobs = append(sweepJobs, sweepJob{"find-in-layout", "nothing", func(sc *scenario, t *testing.T) { sc.reading(t, "find @ --package=openssl --format=json", nil) }})
}

func (sc *scenario) reading(t *testing.T, line string, backend rig.Backend) {
	seeder, at := &rig.Seeder{T: t}, place{filepath.Join(sc.inputs, "source"), true}
	if backend == nil {
		seeder.Store = rig.Layout(t, at.name, layout.ByEntry)
	} else {
		sc.source = rig.Start(t, backend)
		sc.openSource = func(t *testing.T) *rig.Proxy { return rig.Start(t, sc.source.Behind) }
		seeder.Store, at = sc.source.Repository("app"), place{name: sc.source.Host + "/app"}
	}
	describer{seeder}.inEveryWay(spdxOf("openssl@3.0.5"))
	sc.args, sc.hasJSON, sc.prepare, sc.onlyReads = at.args(strings.Fields(line)...), false, nil, true
	sc.checks = []sweepCheck{{"1 (it ends)", aftermath.ends}, {"2 (exit 0 means all)", aftermath.answerIsWhole}}
}

// output is standard output without the port of the trial.
func (a aftermath) output() string {
	if a.from == nil {
		return a.got.stdout
	}
	return strings.ReplaceAll(a.got.stdout, a.from.Host, "HOST")
}

func (a aftermath) answerIsWhole() []string {
	// A warning excuses what cannot be had without the list of tags, and a detail beside the answer.
	isExcused := cannotListTags.MatchString(a.got.stderr) || lacksDetail.MatchString(a.got.stderr)
	switch {
	case a.got.code == 3 && !cannotListTags.MatchString(a.got.stderr):
		return []string{"a failure passes for \"not there\""}
	case a.got.code == 0 && a.output() != a.cleanOutput && !isExcused:
		return []string{"the output is not that of a clean run"}
	}
	return nil
}

var lacksDetail = regexp.MustCompile(`Warning: (the platform of \S+ is not known|could not find the (age|size) of)`)
