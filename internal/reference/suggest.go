package reference

import (
	"cmp"
	"fmt"
	"regexp"
	"strings"
)

// InvalidError is a registry reference that could not be read.
type InvalidError struct {
	error
	text string
}

func (e InvalidError) Unwrap() error { return e.error }

// Suggestion is Suggest for the reference that failed.
func (e InvalidError) Suggestion() string { return Suggest(e.text) }

var (
	// transportPrefix is how skopeo, podman and regctl say where an image is. afterHost recognises a real
	// host of such a name, by its port.
	transportPrefix = regexp.MustCompile(`^(oci|oci-archive|docker-archive|docker-daemon|containers-storage|dir|ocidir|ocifile):(.+)`)
	afterHost       = regexp.MustCompile(`^\d+/`)
	scheme          = regexp.MustCompile(`^(?i:https?|oci|docker)://`)

	digestAsTag = regexp.MustCompile(`[:@](?i:(sha256|sha512)[:-])?([0-9a-fA-F]{64}|[0-9a-fA-F]{128})$`)
	tagAsDigest = regexp.MustCompile(`@([\w][\w.+-]*)$`)
	hexOnly     = regexp.MustCompile(`^[0-9a-f]{12,}$`)
	notInTags   = regexp.MustCompile(`[^\w.,-]+`)
)

func splitTransport(text string) (transport, rest string, found bool) {
	match := transportPrefix.FindStringSubmatch(text)
	if match == nil || afterHost.MatchString(match[2]) || strings.HasPrefix(text, "oci://") {
		return "", "", false
	}
	return match[1], strings.TrimPrefix(match[2], "//"), true
}

// Suggest says how to write what a user of Docker, Helm or skopeo most likely
// meant by text. It returns nothing if that is not clear.
func Suggest(text string) string {
	if transport, rest, found := splitTransport(text); found {
		switch transport {
		case "docker-daemon", "containers-storage":
			return "affix reads no container engine; write the image to a file with docker save or podman save --format oci-archive, and name that with --oci-layout"
		case "dir":
			return "affix reads image layouts, and dir: is another format; skopeo copy converts it to oci:DIR:TAG"
		}
		return fmt.Sprintf("leave out %s: and write %s, with --oci-layout", transport, rest)
	}
	// What may be a password is not echoed.
	if at := strings.LastIndexByte(text, '@'); at >= 0 && (strings.Contains(text[at:], "/") || hasUserInfo(text) && !strings.Contains(scheme.ReplaceAllString(text, ""), "/")) {
		return ""
	}
	typed := scheme.FindString(text)
	fixed, advice := text[len(typed):], "did you mean %s?"
	if LooksLikePath(fixed) {
		return ""
	}
	if onHub := onDockerHub(fixed); onHub != "" {
		typed, fixed, advice = "", onHub, "a reference starts with its registry: did you mean %s? For an image layout add --oci-layout"
	}
	host, name, _ := strings.Cut(fixed, "/")
	if match := digestAsTag.FindStringSubmatch(name); match != nil && !strings.Contains(match[0], "-") {
		name = strings.TrimSuffix(name, match[0]) + "@" + strings.ToLower(cmp.Or(match[1], "sha256")+":"+match[2])
	} else if match := tagAsDigest.FindStringSubmatch(name); match != nil && !hexOnly.MatchString(match[1]) {
		name = strings.TrimSuffix(name, match[0]) + ":" + match[1]
	}
	if repository, tag, tagged := strings.Cut(name, ":"); tagged && !strings.Contains(name, "@") && !strings.Contains(tag, ":") {
		if strings.Contains(tag, "+") {
			advice = "did you mean %s? Helm stores the + of a version as _"
		}
		name = repository + ":" + notInTags.ReplaceAllString(strings.ReplaceAll(tag, "+", "_"), "-")
	}
	fixed = typed + host + "/" + name
	if _, err := parseRegistry(fixed); err != nil || fixed == text {
		return ""
	}
	return fmt.Sprintf(advice, fixed)
}

// onDockerHub returns the name as Docker completes it, if it starts with no registry.
func onDockerHub(name string) string {
	first, _, hasPath := strings.Cut(name, "/")
	repository, _, _ := strings.Cut(first, ":")
	switch {
	case hasPath && !strings.ContainsAny(first, ".:") && first != "localhost":
		return "docker.io/" + name
	case !hasPath && !strings.ContainsAny(repository, ".[") && repository != "localhost":
		return "docker.io/library/" + name
	}
	return ""
}
