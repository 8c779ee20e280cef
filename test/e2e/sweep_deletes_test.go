//go:build unix

package e2e

import (
	"encoding/json"
	"fmt"
	"maps"
	"net/http"
	"os"
	"path"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/attachment"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/store/layout"
	"github.com/affix-oci/affix/test/rig"
)

// This file has the commands that delete, and the repository that they are swept on.

// deleteJob is a command line in which @ stands for the target.
type deleteJob struct {
	name, line string
	// removes holds the tags that a clean run removes, and that its report names.
	removes []string
}

var deleteJobs = []deleteJob{
	{"expire", "repo expire @ --include=pr-.* --older-than=30d -f", []string{"pr-1", "pr-2", "pr-3"}},
	{"sync-delete", "sync --from-oci-layout {source} @ --include=pr-.* --delete --max-delete=9", []string{"pr-1", "pr-2", "pr-3"}},
	{"prune", "repo prune @ --keep=1 -f", nil},
	{"manifest-delete", "manifest delete @:pr-1 -r --children -f", nil},
	{"tag-delete", "tag --delete @:pr-3", nil},
	{"replace", "attach @:stable --replace --artifact-type=a/scan -a " + created + "2021-01-01T00:00:00Z", nil},
}

// init adds a layout, two plain registries, and the profiles that take more than they are asked to or need a throwaway.
func init() {
	addDeleteJobs("layout", deleteStore{})
	addDeleteJobs("api", deleteStore{backend: rig.InTurn(rig.Olareg())})
	addDeleteJobs("tags", deleteStore{backend: rig.Olareg(rig.NoAPI)})
	for _, name := range []string{"tag-takes-manifest", "subject-takes-referrers", "lost-tag-drops", "only-moves-and-drops", "no-tag-deletes"} {
		profile := rig.DeleteProfiles[name]
		addDeleteJobs(name, deleteStore{rig.InTurn(func(t rig.T) http.Handler { return profile.Habit()(profile.Backend(t)) }), true})
	}
}

// deleteStore is a layout if it has no backend. takesMore is set for a registry on which affix may have to put things back.
type deleteStore struct {
	backend   rig.Backend
	takesMore bool
}

func addDeleteJobs(name string, s deleteStore) {
	for _, job := range deleteJobs {
		row := sweepJob{name: job.name + "-in-" + name, fill: func(sc *scenario, t *testing.T) { sc.delete(t, job, s) }}
		if s.backend == nil {
			row.layout = "target"
		}
		sweepJobs = append(sweepJobs, row)
	}
}

// builds is a repository of old builds and releases.
type builds struct {
	// pr-1 is an index of shared and own, and pr-2 an image. pr-3 is also the release v1. pr-4 is new, and stable has three scans.
	pr1, shared, own, pr2, pr3, pr4, stable *piece
	all                                     []*piece
}

func seedBuildsAndReleases(s *rig.Seeder) (b builds) {
	add := func(p *piece) *piece {
		b.all = append(b.all, p)
		return p
	}
	attach := func(subject *piece, artifactType string, year int) *piece {
		name := fmt.Sprint(subject.name, "-", path.Base(artifactType), year)
		m := s.Put(rig.Artifact{Name: name, Type: artifactType, Subject: subject.Manifest, Created: firstBuild.AddDate(-year, 0, 0)})
		subject.attached = append(subject.attached, add(&piece{Manifest: m, name: name, subject: subject}))
		return subject.attached[len(subject.attached)-1]
	}
	image := func(name, tag string, built time.Time) *piece {
		p := add(&piece{Manifest: s.Put(rig.Artifact{Name: name, Tag: tag, Created: built}), name: name})
		attach(p, "a/signature", 0)
		return p
	}
	index := func(tag string, children ...*piece) *piece {
		var manifests []*oci.Manifest
		for _, child := range children {
			manifests = append(manifests, child.Manifest)
		}
		p := add(&piece{Manifest: s.Index(tag, manifests...), name: tag, children: children, platforms: make([]string, len(children))})
		attach(p, "a/signature", 0)
		return p
	}
	b.shared, b.own, b.pr2 = image("shared", "", firstBuild), image("own", "", firstBuild), image("pr-2", "pr-2", firstBuild)
	b.pr1, b.pr3 = index("pr-1", b.shared, b.own), index("pr-3", image("released", "", firstBuild))
	b.pr4, b.stable = image("pr-4", "pr-4", firstBuild.AddDate(100, 0, 0)), image("stable", "stable", firstBuild)
	s.Manifest(b.pr3.Manifest, "v1")
	attach(attach(b.own, "a/sbom", 0), "a/signature", 0)
	for _, subject := range []*piece{b.shared, b.pr2} {
		tag := attachment.CosignTags(subject.Digest)[0]
		m := s.Put(rig.Artifact{Name: tag, Tag: tag})
		subject.attached = append(subject.attached, add(&piece{Manifest: m, name: subject.name + "-cosign", subject: subject, tieTag: tag}))
	}
	for year := range 3 {
		attach(attach(b.stable, "a/scan", year+1), "a/signature", 0)
	}
	orphan := attachment.CosignTags(digest.FromString("gone"))[0]
	add(&piece{Manifest: s.Put(rig.Artifact{Name: "orphan", Tag: orphan}), name: "orphan", tieTag: orphan})
	s.Commit()
	return b
}

func (sc *scenario) delete(t *testing.T, job deleteJob, s deleteStore) {
	source := filepath.Join(sc.inputs, "source")
	seeder := &rig.Seeder{T: t, Store: rig.Layout(t, source, layout.ByEntry)}
	sc.deletes = &deleteScenario{deleteJob: job, deleteStore: s, builds: seedBuildsAndReleases(seeder), target: place{sc.layout, true}}
	finish(seeder)
	sc.deletes.original = filepath.Join(sc.inputs, "original")
	rig.Must(t, os.CopyFS(sc.deletes.original, os.DirFS(source)))
	for _, tag := range []string{"pr-1", "pr-2", "pr-3"} {
		newShell(t).affix("manifest", "delete", "-rf", "--children", "--oci-layout", source+":"+tag)
	}
	sc.learn(sc.deletes.all...)
	if sc.backend = s.backend; s.backend != nil {
		sc.repos, sc.deletes.repo, sc.deletes.target = []string{"app"}, "app", place{name: targetHost + "/app"}
	}
	sc.args = sc.deletes.commandLine(strings.ReplaceAll(job.line, "{source}", source))
	sc.hasJSON, sc.checks = job.name != "tag-delete", deleteChecks
	sc.prepare = func(tr *trial) {
		s := &rig.Seeder{T: tr.t}
		if tr.to != nil {
			s.Store = tr.to.Repository("app")
		} else {
			s.Store = rig.Layout(tr.t, tr.path(tr.layout), layout.ByEntry)
		}
		defer s.Store.Close()
		seedBuildsAndReleases(s)
	}
}

type deleteScenario struct {
	deleteJob
	deleteStore
	builds
	target place
	repo   string
	// original is a layout with all that the target has at first.
	original string
}

func (d *deleteScenario) commandLine(line string) []string {
	args := d.target.args(strings.Fields(line)...)
	if d.target.isLayout && strings.Contains(line, "--from-") {
		args[len(args)-1] = "--to-oci-layout"
	}
	return args
}

// whole returns what a piece has when nothing of it is deleted.
func (d *deleteScenario) whole(p *piece) facts { return broughtBy(p, request{}, d.repo, d.repo) }

var deleteChecks = []sweepCheck{
	{"1 (it ends)", aftermath.ends},
	{"2 (exit 0 means all)", aftermath.allIsDeleted},
	{"3 (what stays is whole)", aftermath.restIsWhole},
	{"4 (the report is true)", aftermath.deletesAreReported},
	{"5 (the others go)", aftermath.othersGo},
	{"6 (a second run mends)", aftermath.secondRunDeletes},
}

// contents leaves out the listings, which are made and dropped on the way.
func (c facts) contents() facts {
	rest := maps.Clone(c)
	maps.DeleteFunc(rest, func(f fact, _ bool) bool { return f.value == bookkeeping })
	return rest
}

var namesALoss = regexp.MustCompile(`could not be put back|cannot be put back|putting things back failed|still listed`)

// mayHaveLost is true where the manual says that something can stay deleted: the error names it, or affix was killed before it could put it back.
func (a aftermath) mayHaveLost() bool {
	return a.got.code != 0 && namesALoss.MatchString(a.got.stderr) || a.wasKilled() && a.deletes.takesMore
}

func (a aftermath) allIsDeleted() []string {
	if a.got.code != 0 || strings.Contains(a.got.stderr, "Warning: ") {
		return nil
	}
	return append(complain(a.clean.without(a.now).contents(), "missing"), complain(a.now.without(a.clean).contents(), "a clean run does not leave")...)
}

func (a aftermath) restIsWhole() (wrong []string) {
	if a.mayHaveLost() {
		return nil
	}
	stays := a.clean.without(a.clean.without(a.before))
	wrong = complain(stays.without(a.now).contents(), "the target has lost")
	if a.wasKilled() && a.to != nil {
		return wrong
	}
	for tag, p := range map[string]*piece{"pr-1": a.deletes.pr1, "pr-2": a.deletes.pr2, "pr-3": a.deletes.pr3} {
		if a.now.tag(a.deletes.repo, tag) == string(p.Digest) {
			wrong = append(wrong, complain(a.deletes.whole(p).without(a.now), "%s is still there, without", tag)...)
		}
	}
	return append(wrong, complain(a.now.ofKind(damageFact), "the target is damaged")...)
}

var deletedLine = regexp.MustCompile(`(?m)^(?:  (?:delete|untag) +|Deleted +\S+:)(pr-\d)\b`)

func (a aftermath) reportedAsDeleted() (tags []string) {
	for _, match := range deletedLine.FindAllStringSubmatch(a.got.stdout, -1) {
		tags = append(tags, match[1])
	}
	type entry struct {
		Tag     string
		Deleted bool
	}
	var report struct {
		Deleted      []entry
		Repositories []struct{ Tags []entry }
	}
	_ = json.Unmarshal([]byte(a.got.stdout), &report) // it may be text
	for _, r := range report.Repositories {
		report.Deleted = append(report.Deleted, slices.DeleteFunc(r.Tags, func(e entry) bool { return !e.Deleted })...)
	}
	for _, e := range report.Deleted {
		tags = append(tags, e.Tag)
	}
	return tags
}

func (a aftermath) deletesAreReported() (wrong []string) {
	if a.wasKilled() {
		return nil
	}
	// After a write that got no answer, or with a look that keeps failing, affix cannot know.
	mayBeUnsure := a.got.code != 0 && (a.trace.fault.lasting || a.trace.fault.side == "file")
	reported := a.reportedAsDeleted()
	for _, tag := range a.deletes.removes {
		switch isGone := a.now.tag(a.deletes.repo, tag) == ""; {
		case slices.Contains(reported, tag) && !isGone:
			wrong = append(wrong, tag+" is reported as deleted, and is there")
		case !slices.Contains(reported, tag) && isGone && !mayBeUnsure:
			wrong = append(wrong, tag+" is gone, and the report does not say so")
		}
	}
	return wrong
}

func (a aftermath) othersGo() (wrong []string) {
	fault := a.trace.fault
	if fault.verb != http.MethodDelete || a.wasKilled() {
		return nil
	}
	roots := map[string]*piece{"pr-1": a.deletes.pr1, "pr-2": a.deletes.pr2, "pr-3": a.deletes.pr3}
	needs := func(tag string) bool {
		return strings.HasSuffix(fault.path, "/"+tag) || touchedBy(roots[tag], roots[tag])[hexDigest.FindString(fault.path)]
	}
	for _, tag := range a.deletes.removes {
		if slices.ContainsFunc(a.deletes.removes, needs) && !needs(tag) && a.now.tag(a.deletes.repo, tag) != "" {
			wrong = append(wrong, tag+" did not need that step, and is still there")
		}
	}
	return wrong
}

func (a aftermath) secondRunDeletes() []string {
	if a.mayHaveLost() {
		return nil
	}
	isDone := a.deletes.name == "tag-delete" && a.now.tag(a.deletes.repo, "pr-3") == ""
	if again := a.start(a.commandLine())(); again.code != 0 && !isDone {
		return []string{fmt.Sprintf("it exits %d: %s", again.code, again.stderr)}
	}
	now := a.read()
	wrong := complain(a.clean.without(now).contents(), "missing")
	// These two keep no notes: the manual says to finish the platforms of an index by hand, and repo check mends a listing.
	if a.deletes.removes == nil && a.deletes.name != "prune" || strings.Contains(a.got.stderr, "could not be noted down") {
		return wrong
	}
	return append(wrong, complain(now.without(a.clean).contents(), "a clean run does not leave")...)
}
