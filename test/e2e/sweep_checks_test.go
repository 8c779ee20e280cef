//go:build unix

package e2e

import (
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"
)

// This file holds what must be true after any fault.

// aftermath is a run that has ended, and the target as it has left it.
type aftermath struct {
	*trial
	got   outcome
	trace *tracer
	now   facts
}

// sweepCheck returns what is wrong. The last of a list may change the target.
type sweepCheck struct {
	name  string
	check func(aftermath) []string
}

var copyChecks = []sweepCheck{
	{"1 (it ends)", aftermath.ends},
	{"2 (exit 0 means all)", aftermath.successIsComplete},
	{"3 (tags are whole)", aftermath.tagsAreWhole},
	{"4 (the report is true)", aftermath.reportIsTrue},
	{"5 (the others arrive)", aftermath.othersArrive},
	{"6 (a second run mends)", aftermath.secondRunMends},
}

// complain returns nothing if there are no facts.
func complain(wrong facts, format string, args ...any) []string {
	if len(wrong) == 0 {
		return nil
	}
	return []string{fmt.Sprintf(format, args...) + ":" + wrong.String()}
}

func (a aftermath) wasKilled() bool { return a.trace.fault.kills && a.trace.struck > 0 }

func (a aftermath) moved(root sweepRoot) bool {
	return root.tag != "" && a.now.tag(root.repo, root.tag) != a.before.tag(root.repo, root.tag)
}

func (a aftermath) ends() []string {
	switch {
	case a.wasKilled():
	case a.got.code < 0:
		return []string{"it hung, or died of a signal"}
	case a.got.code > 6 || strings.Contains(a.got.stderr, "\ngoroutine "):
		return []string{"it crashed"}
	case a.got.code != 0 && a.got.stderr == "":
		return []string{"it failed without a word"}
	}
	return nil
}

var cannotListTags = regexp.MustCompile(`(?i)warning: .*(tags.* (cannot|could not) be listed|(cannot|could not) list .*tags)`)

// excused returns what a command may go without if it warns that it is not allowed to list tags:
// own tags, and for one root the attachments whose tags cannot be guessed.
func (a aftermath) excused() facts {
	excused, fault := facts{}, a.trace.fault
	if !strings.HasPrefix(fault.name, "403") || !strings.Contains(fault.path, "/tags/list") || !cannotListTags.MatchString(a.got.stderr) {
		return excused
	}
	for f := range a.clean.ofKind(tagFact) {
		excused[f] = fault.side == "target" && strings.HasSuffix(f.name, ".ref")
	}
	for _, p := range a.pieces {
		if fault.side == "source" && !a.reportsEachTag && p.tieTag != "" && !strings.HasPrefix(p.tieTag, "sha256-") {
			maps.Copy(excused, a.factsAbout(p))
		}
	}
	return excused
}

// factsAbout returns what a clean run stores for a piece and all below it.
func (a aftermath) factsAbout(p *piece) facts {
	about, below := facts{}, touchedBy(p, &piece{Manifest: p.Manifest, children: p.children, attached: p.attached})
	for f := range a.clean {
		if below[hexDigest.FindString(f.name)] || f.kind == tagFact && below[hexDigest.FindString(f.value)] {
			about[f] = true
		}
	}
	return about
}

func (a aftermath) successIsComplete() []string {
	if a.got.code != 0 {
		return nil
	}
	missing := a.clean.without(a.now).without(a.excused())
	for _, p := range a.pieces {
		isAbsent := slices.ContainsFunc(slices.Collect(maps.Keys(missing)), func(f fact) bool { return f.name == string(p.Digest) })
		if isAbsent && (strings.Contains(a.got.stderr, p.Digest.Encoded()) || p.tieTag != "" && strings.Contains(a.got.stderr, p.tieTag)) {
			missing = missing.without(a.factsAbout(p))
		}
	}
	return append(complain(missing, "missing, and not named"), complain(a.now.without(a.clean), "a clean run does not leave")...)
}

func (a aftermath) tagsAreWhole() (wrong []string) {
	for _, root := range a.roots {
		if a.moved(root) {
			wrong = append(wrong, complain(root.lacks(a.now).without(a.excused()), "%s was set without", root)...)
		}
	}
	wrong = append(wrong, complain(a.now.ofKind(damageFact), "the target is damaged")...)
	wrong = append(wrong, complain(a.now.ofKind(tagFact).without(a.before).without(a.clean), "a clean run does not set")...)
	lost := a.before.without(a.now)
	maps.DeleteFunc(lost, func(f fact, _ bool) bool { // a clean run moves a tag, and does not just remove it
		return !a.clean[f] && (f.kind != tagFact || a.now.tag(f.repo, f.name) == a.clean.tag(f.repo, f.name))
	})
	wrong = append(wrong, complain(lost, "the target has lost")...)
	if tags := a.now.ofKind(tagFact); a.allOrNothing && !maps.Equal(tags, a.before.ofKind(tagFact)) {
		wrong = append(wrong, complain(a.clean.without(a.now), "it was written in part, without")...)
	}
	return wrong
}

// mayBeUnsure reports whether the fault struck at the write of a tag or after it, so that affix cannot know if it holds.
func (a aftermath) mayBeUnsure(root sweepRoot) bool {
	fault := a.trace.fault
	return fault.side != "source" && a.needs(root, fault) && slices.ContainsFunc(a.trace.steps[:a.trace.struck], func(s step) bool {
		return s == step{"target", "PUT", root.repo + "/manifests/" + root.tag} ||
			s.verb == "rename" && (s.path == a.layout || s.path == a.layout+"/index.json")
	})
}

func (a aftermath) report() (sweepReport, error) {
	if !a.json {
		return parseTextReport(a.got.stdout), nil
	}
	if a.got.code != 0 && a.got.stdout == "" || a.wasKilled() {
		return sweepReport{}, nil
	}
	return parseJSONReport(a.got.stdout)
}

func (a aftermath) reportIsTrue() (wrong []string) {
	report, err := a.report()
	if err != nil {
		return []string{"it is not JSON: " + err.Error()}
	}
	unchanged := 0
	for _, root := range a.roots {
		var c claim
		if at := slices.IndexFunc(report.claims, func(c claim) bool { return c.isAbout(root) }); at >= 0 {
			c = report.claims[at]
		}
		lacks := root.lacks(a.now).without(a.excused())
		if report.succeeded || c.Status != "" && c.Status != "failed" {
			wrong = append(wrong, complain(lacks, "%s is reported as done, and lacks", root)...)
		}
		say := func(text string) { wrong = append(wrong, root.String()+" "+text) }
		switch {
		case c.Status == "failed" && a.got.code == 0:
			say("has failed, with exit 0")
		case c.Status != "failed" && c.Digest != "" && c.Digest != root.digest:
			say("is reported as " + c.Digest)
		case c.Status == "unchanged" && a.moved(root):
			say("has moved, and is reported as unchanged")
		case c.Status == "failed" && a.moved(root) && !a.mayBeUnsure(root):
			say("has moved, and is reported as failed")
		case c.Status == "" && a.reportsEachTag && a.moved(root) && !a.wasKilled() && !a.mayBeUnsure(root):
			say("has moved, and the report does not say so")
		case c.Status == "" && root.tag != "" && !a.moved(root) && len(lacks) == 0:
			unchanged++
		}
	}
	if report.unchanged > unchanged {
		wrong = append(wrong, fmt.Sprintf("%d tags are reported as unchanged, and %d are", report.unchanged, unchanged))
	}
	if report.digest != "" && report.digest != a.roots[0].digest {
		wrong = append(wrong, "the digest is reported as "+report.digest)
	}
	if a.got.code == 0 && !report.succeeded && len(report.claims) == 0 {
		wrong = append(wrong, "it reports nothing")
	}
	return wrong
}

func (a aftermath) othersArrive() (wrong []string) {
	if a.allOrNothing || a.wasKilled() {
		return nil
	}
	for _, root := range a.roots {
		if a.trace.struck == 0 || !a.needs(root, a.trace.fault) {
			wrong = append(wrong, complain(root.lacks(a.now), "%s did not need that step, and lacks", root)...)
		}
	}
	return wrong
}

func (a aftermath) secondRunMends() (wrong []string) {
	if again := a.start(a.commandLine())(); again.code != 0 {
		return []string{fmt.Sprintf("it exits %d: %s", again.code, again.stderr)}
	}
	now := a.read()
	wrong = append(complain(a.clean.without(now), "still missing"), complain(now.without(a.clean), "a clean run does not leave")...)
	for _, name := range a.filesBesideBlobs() {
		if !slices.Contains(a.cleanFiles, name) {
			wrong = append(wrong, "a file is left: "+name)
		}
	}
	return wrong
}
