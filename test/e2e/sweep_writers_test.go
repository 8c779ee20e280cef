//go:build unix

package e2e

import (
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/test/rig"
)

// This file has what another job does before a step of a delete, and what must be left of that.

// otherJob is a command line in which @ stands for the target. Unless that fails, check says what is wrong afterwards.
type otherJob struct {
	line  func(*deleteScenario) string
	check func(aftermath) []string
}

func writer(name string, line func(*deleteScenario) string, check func(aftermath) []string) mishap {
	return mishap{name: name, verbs: append([]string{"open", "lock", "rename", "remove"}, allRequests...), job: &otherJob{line, check}}
}

// setsTag is a job that points a tag at a piece, which must then be whole.
func setsTag(name, tag string, pick func(*deleteScenario) *piece) mishap {
	line := func(d *deleteScenario) string { return fmt.Sprint("tag @@", pick(d).Digest, " ", tag) }
	return writer(name, line, func(a aftermath) []string {
		p := pick(a.deletes)
		switch {
		case a.now.tag(a.deletes.repo, tag) == string(p.Digest):
			return complain(a.deletes.whole(p).without(a.now), "%s is without", tag)
		case a.wasMeantToGo(tag) || a.wasInWindow(tag, p):
			return nil
		}
		return []string{tag + " is lost"}
	})
}

var otherWriters = []mishap{
	setsTag("promotes-an-image", "v2", func(d *deleteScenario) *piece { return d.pr2 }),
	setsTag("promotes-an-index", "v3", func(d *deleteScenario) *piece { return d.pr1 }),
	setsTag("rolls-back", "stable", func(d *deleteScenario) *piece { return d.pr2 }),
	setsTag("moves-a-due-tag", "pr-2", func(d *deleteScenario) *piece { return d.pr4 }),
	setsTag("moves-a-due-tag-of-a-release", "pr-3", func(d *deleteScenario) *piece { return d.pr4 }),
	writer("shares-a-platform", func(d *deleteScenario) string { return fmt.Sprint("manifest index create @:v4 ", d.shared.Digest) }, func(a aftermath) []string {
		if a.now.tag(a.deletes.repo, "v4") == "" {
			return []string{"v4 is lost"}
		}
		return complain(a.deletes.whole(a.deletes.shared).without(a.now), "v4 is without")
	}),
	writer("releases-from-elsewhere", func(d *deleteScenario) string { return "copy -r --from-oci-layout " + d.original + ":pr-1 @:v5" }, func(a aftermath) []string {
		if a.now.tag(a.deletes.repo, "v5") != "" {
			return complain(a.deletes.whole(a.deletes.pr1).without(a.now), "v5 is without")
		}
		if a.wasMeantToGo("v3") || a.wasInWindow("v5", a.deletes.pr1) {
			return nil
		}
		return []string{"v5 is lost"}
	}),
	writer("attaches", func(*deleteScenario) string { return "attach @:stable --artifact-type=a/new -a k=v " + printDigest }, func(a aftermath) []string {
		before, after := a.around()
		listing := oci.ReferrersTag(a.deletes.stable.Digest)
		if write := slices.IndexFunc(after, asksFor("PUT", listing)); write >= 0 && slices.ContainsFunc(before, reads(listing)) && !slices.ContainsFunc(after[:write], reads(listing)) {
			return nil // a whole attach has fitted between the read of a referrers tag and its write
		}
		listed := fact{a.deletes.repo, listedFact, strings.TrimSpace(a.trace.other.stdout), string(a.deletes.stable.Digest)}
		return complain(facts{listed: true}.without(a.now), "the new attachment is lost")
	}),
	writer("removes-a-tag", func(*deleteScenario) string { return "tag --delete @:v1" }, func(a aftermath) []string {
		if a.now.tag(a.deletes.repo, "v1") != "" && !a.wasPutBackInWindow("v1") {
			return []string{"v1 is back"}
		}
		return nil
	}),
	writer("deletes-an-image", func(d *deleteScenario) string { return fmt.Sprint("manifest delete -f @@", d.pr3.Digest) }, func(a aftermath) []string {
		if d := string(a.deletes.pr3.Digest); a.now[fact{a.deletes.repo, manifestFact, d, ""}] && !a.wasPutBackInWindow(d) {
			return []string{"the image is back"}
		}
		return nil
	}),
	writer("runs-the-same", nil, func(a aftermath) []string {
		return append(a.restIsWhole(), complain(a.now.without(a.clean).contents(), "a clean run does not leave")...)
	}),
}

var writerChecks = []sweepCheck{
	{"1 (it ends)", aftermath.ends},
	{"7 (the other job's work survives)", func(a aftermath) []string {
		if a.trace.struck == 0 || a.trace.other.code != 0 {
			return nil
		}
		return a.trace.fault.job.check(a)
	}},
	{"8 (another job is no failure)", func(a aftermath) []string {
		// A command that names one thing may find it gone, or in use.
		if namesOne := a.deletes.name == "manifest-delete" || a.deletes.name == "tag-delete"; a.got.code != 0 && !namesOne {
			return []string{"it has failed"}
		}
		return nil
	}},
}

// startJob runs the other job beside the proxy that is watched. In a layout it may have to wait for a lock, and goes on in the background.
func (tr *trial) startJob(job *otherJob) (wait func() outcome) {
	args := slices.Clone(tr.args)
	if job.line != nil {
		args = tr.deletes.commandLine(job.line(tr.deletes))
	}
	patience := 500 * time.Millisecond
	if tr.to != nil {
		patience = hangLimit
		direct := rig.Start(tr.t, tr.to.Behind)
		for i := range args {
			args[i] = strings.ReplaceAll(args[i], targetHost, direct.Host)
		}
	}
	done := make(chan struct{})
	wait = sync.OnceValue(tr.start(tr.command(*sweepBinary, args...)))
	go func() {
		wait()
		close(done)
	}()
	select {
	case <-done:
	case <-time.After(patience):
	}
	return wait
}

// around returns the steps before the other job, and those after it.
func (a aftermath) around() (before, after []step) {
	return a.trace.steps[:a.trace.struck-1], a.trace.steps[a.trace.struck-1:]
}

func asksFor(verb, reference string) func(step) bool {
	return func(s step) bool { return s.verb == verb && strings.HasSuffix(s.path, "/"+reference) }
}

func reads(reference string) func(step) bool {
	return func(s step) bool { return asksFor("HEAD", reference)(s) || asksFor("GET", reference)(s) }
}

// wasMeantToGo reports whether the command removes the tag whatever it points to, or takes the manifest with all the tags that it has at first.
func (a aftermath) wasMeantToGo(tag string) bool {
	before, _ := a.around()
	switch a.deletes.name {
	case "tag-delete":
		return tag == "pr-3" && (a.to == nil || !slices.ContainsFunc(before, reads(tag)))
	case "sync-delete":
		return strings.HasPrefix(tag, "pr-") && (a.to == nil || !slices.ContainsFunc(before, reads(tag)))
	case "manifest-delete":
		return tag == "v3" && (a.to == nil || !slices.ContainsFunc(before, reads("pr-4")))
	}
	return false
}

// wasInWindow reports whether a tag came after the last look that could show it, and the request that took it came in the very next step.
func (a aftermath) wasInWindow(tag string, p *piece) bool {
	look, takes := asksFor("GET", "tags/list"), asksFor("DELETE", string(p.Digest))
	if a.before.tag(a.deletes.repo, tag) != "" {
		look = reads(tag)
	}
	if tag == "pr-3" {
		takes = func(s step) bool { return asksFor("DELETE", tag)(s) || asksFor("PUT", tag)(s) }
	}
	before, after := a.around()
	end := slices.IndexFunc(after, takes)
	if a.to == nil || end < 0 || slices.ContainsFunc(after[:end], look) {
		return false
	}
	for _, s := range slices.Backward(slices.Concat(before, after[:end])) {
		if look(s) {
			return true
		}
		if slices.ContainsFunc(p.attached, func(attached *piece) bool { return asksFor("DELETE", string(attached.Digest))(s) }) {
			break
		}
	}
	return false
}

// wasPutBackInWindow reports whether something was deleted on a registry that takes more, after affix had last looked at it and before it put it back.
func (a aftermath) wasPutBackInWindow(reference string) bool {
	before, after := a.around()
	removal := slices.IndexFunc(after, func(s step) bool { return asksFor("DELETE", "pr-3")(s) || asksFor("PUT", "pr-3")(s) })
	hasLooked := slices.ContainsFunc(before, reads(reference)) || slices.ContainsFunc(before, reads("pr-3"))
	return a.deletes.takesMore && hasLooked && !slices.ContainsFunc(after[:max(0, removal)], reads(reference))
}
