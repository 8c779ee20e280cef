//go:build unix

package e2e

import (
	"cmp"
	"encoding/json"
	"regexp"
	"strconv"
	"strings"
)

// This file reads what a command says about its roots.

// claim is the status of a tag, or of an untagged image.
type claim struct{ Target, Tag, Digest, Status string }

type sweepReport struct {
	claims []claim
	// unchanged counts the tags that a summary calls so without naming them.
	unchanged int
	// succeeded says that the command has printed its word of success, and digest is the one that came with it.
	succeeded bool
	digest    string
}

var (
	statusLine  = regexp.MustCompile(`(?m)^(Copied|Failed|Kept|Skipped) +(\S+?)(?::([\w.-]+)|@(sha256:\w+))(?: \(.*)?$`)
	tagLine     = regexp.MustCompile(`(?m)^(?:(?:Pushed|Pulled) tag |Tagged |Pushed \[\S+ \S+:|Copied \[.* => \S+ \S+:)([\w.-]+)(?:$| with )`)
	summaryLine = regexp.MustCompile(`(?m)^\d+ tags?:.* (\d+) unchanged`)
	successLine = regexp.MustCompile(`(?m)^(?:Digest: (\S+)|Successfully |Saved \d|Exported to |Attached to )`)
)

func parseTextReport(stdout string) (r sweepReport) {
	for _, m := range statusLine.FindAllStringSubmatch(stdout, -1) {
		r.claims = append(r.claims, claim{m[2], m[3], m[4], strings.ToLower(m[1])})
	}
	for _, m := range tagLine.FindAllStringSubmatch(stdout, -1) {
		r.claims = append(r.claims, claim{Tag: m[1], Status: "there"})
	}
	if m := summaryLine.FindStringSubmatch(stdout); m != nil {
		r.unchanged, _ = strconv.Atoi(m[1])
	}
	for _, m := range successLine.FindAllStringSubmatch(stdout, -1) {
		r.succeeded, r.digest = true, cmp.Or(m[1], r.digest)
	}
	return r
}

func parseJSONReport(stdout string) (sweepReport, error) {
	var doc struct {
		Tags, Untagged []claim
		Digest         string
	}
	err := json.Unmarshal([]byte(stdout), &doc)
	return sweepReport{claims: append(doc.Tags, doc.Untagged...), succeeded: doc.Digest != "", digest: doc.Digest}, err
}

func (c claim) isAbout(root sweepRoot) bool {
	inRepo := c.Target == "" || root.repo == "" || strings.HasSuffix(c.Target, "/"+root.repo)
	return inRepo && c.Tag == root.tag && (c.Tag != "" || c.Digest == root.digest)
}
