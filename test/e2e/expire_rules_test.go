//go:build unix

package e2e

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/test/rig"
)

// pushBuilds pushes an image for each word, each a day newer than the last. A word is the tags of its image.
func (sh *shell) pushBuilds(at place, builds string) {
	for i, tags := range strings.Fields(builds) {
		sh.affix(at.args("push", "@:"+tags, "-a", created+firstBuild.AddDate(0, 0, i).Format(time.RFC3339))...)
	}
}

// expiring returns the tags that a dry run finds to be due.
func (sh *shell) expiring(args ...string) string {
	sh.t.Helper()
	return sh.affix(slices.Concat([]string{"repo", "expire", "--dry-run"}, args,
		[]string{"--format=go-template={{range (first .repositories).tags}}{{if .expired}}{{.tag}} {{end}}{{end}}"})...)
}

func TestExpireCountsImagesAndGroups(t *testing.T) {
	eachStore(t, func(t *testing.T, sh *shell, at place) {
		sh.pushBuilds(at, "fix-1 fix-2 fix-3 main-1 main-2 main-3,main-4,latest")
		sh.write("in-use", []byte("fix-1"))
		for flags, want := range map[string]string{
			"--keep=3":                                   "fix-1 fix-2 fix-3 main-1 main-2",
			"--keep-images=3":                            "fix-1 fix-2 fix-3",
			"--keep-images=1 --keep=4":                   "fix-1 fix-2 fix-3 main-1",
			"--keep-images=0 --exclude=main-.*":          "fix-1 fix-2 fix-3 latest",
			"--keep-images=1 --older-than=100000d":       "",
			"--keep-images=3 --keep-list=in-use":         "fix-2 fix-3",
			"--keep=2 --group-by=(.*)-[0-9]+":            "fix-1 main-1 main-2",
			"--keep-images=2 --group-by=(.*)-.":          "fix-1 main-1",
			"--keep=1 --group-by=(a)-.|(fix)-.|(main)-.": "fix-1 fix-2 main-1 main-2",
			"--keep=0 --group-by=(fix)-.*":               "fix-1 fix-2 fix-3",
		} {
			equal(t, flags, sh.expiring(at.args(append(strings.Fields(flags), "@", "--include=.*")...)...), want)
		}
		for flags, want := range map[string]string{
			"--keep=1 --group-by=.*-[0-9]+":    "needs parentheses",
			"--keep=1 --group-by=":             "needs parentheses",
			"--older-than=1d --group-by=(.*)-": "needs --keep or --keep-images",
			"--keep-images=":                   "keep-images",
			"--keep=0 --exclude=^main-":        "write --exclude 'main-\\.\\*'",
		} {
			sh.try(at.args(append([]string{"repo", "expire", "@", "--include=.*", "-f"}, strings.Fields(flags)...)...)...).exits(2, want)
		}
		sh.try(at.args("repo", "expire", "@", "--include=.*", "--keep-images=1", "--group-by=(.*)-[0-9]+", "-f")...).exits(0, "keeping 1 tag that --group-by")
		equal(t, "tags", sh.userTags(at.args("@")...), "fix-3 latest main-3 main-4")
	})
}

func TestExpireCountsInEachRepositoryOfABundle(t *testing.T) {
	t.Parallel()
	p, sh := rig.Start(t, rig.Olareg()), newShell(t)
	sh.pushBuilds(place{name: p.Host + "/a"}, "v1 pr-1 pr-2")
	sh.pushBuilds(place{name: p.Host + "/b"}, "v1 v2 v3 pr-1 pr-2")
	signed := sh.affix("resolve", p.Host+"/a:pr-2")
	sh.affix("push", p.Host+"/a:"+tagOf(signed)+".sig", "-a", created+"2010-01-01T00:00:00Z")
	sh.affix("backup", "--include-referrers", p.Host+"/a", p.Host+"/b", "-o", "bundle")
	equal(t, "due", sh.expiring("--oci-layout", "bundle", "--exclude=v.*", "--keep=1"), p.Host+"/a:pr-1 "+p.Host+"/b:pr-1")
}

func TestAKeepListProtectsWhatHasNoTag(t *testing.T) {
	eachStore(t, func(t *testing.T, sh *shell, at place) {
		shared := sh.digest(at.args("push", "@", "-a", created+"2020-01-01T00:00:00Z")...)
		sh.affix(at.args("manifest", "index", "create", "@:pr-1", shared)...)
		sh.affix(at.args("manifest", "index", "create", "@:running", shared, "-a", "k=v")...)
		running := sh.affix(at.args("resolve", "@:running")...)
		sh.affix(at.args("tag", "--delete", "@:running")...)
		emptyConfig := digest.FromString("{}")
		sh.write("in-use", fmt.Appendf(nil, "mirror.example/app@%s other:v1 %s", running, emptyConfig))
		sh.write("elsewhere", []byte("other:v2"))
		sh.try(at.args("repo", "expire", "@", "--include=.*", "--keep=0", "--keep-list=in-use", "--keep-list=elsewhere", "-f")...).
			exits(0, "Notice: the keep list in-use: 1 of its 3 entries match.*Warning: the keep list elsewhere protects nothing")
		equal(t, "tags", sh.userTags(at.args("@")...), "")
		sameSet(t, "what runs", sh.discover(at.args("@@"+running, "--children")...).digests(), shared)
		sh.affix(at.args("resolve", "@@"+shared)...)
	})
}

func TestATaggedPlatformIsNoFurtherImage(t *testing.T) {
	t.Parallel()
	sh, at := newShell(t), newPlace(t, nil)
	sh.pushBuilds(at, "1-amd 1-arm 2-amd 2-arm 3-amd 3-arm")
	for _, build := range []string{"1", "2", "3"} {
		sh.affix(at.args("manifest", "index", "create", "@:"+build, build+"-amd", build+"-arm")...)
	}
	equal(t, "due", sh.expiring(at.args("@", "--include=.*", "--keep-images=2")...), "1 1-amd 1-arm")
}

func TestAnExcludeIsJudgedForAllRepositoriesTogether(t *testing.T) {
	t.Parallel()
	p, sh := rig.Start(t, rig.Permissive(true)), newShell(t)
	sh.pushBuilds(place{name: p.Host + "/team/a"}, "main pr-1")
	sh.pushBuilds(place{name: p.Host + "/team/b"}, "main-3 release-1")
	expire := []string{"repo", "expire", p.Host + "/team/*", "--keep=0", "--exclude=main", "-f"}
	sh.try(append(expire, "--exclude=^release-")...).exits(2, "does not protect the tag release-1")
	equal(t, "deletes", p.Count("^DELETE"), 0)
	sh.affix(expire...)
	equal(t, "tags", sh.userTags(p.Host+"/team/a")+sh.userTags(p.Host+"/team/b"), "main")
}

func TestEveryAlternativeOfALongExcludeIsChecked(t *testing.T) {
	t.Parallel()
	sh, at := newShell(t), newPlace(t, nil)
	sh.pushBuilds(at, "v1.0 pr-1")
	var names []string
	for i := range 300 {
		names = append(names, fmt.Sprint("keep", i))
	}
	for _, anchored := range []string{"^v*$", "^v[0-9]*$", "^(latest|v*)$"} {
		sh.try(at.args("repo", "expire", "@", "--keep=0", "-f", "--exclude="+anchored)...).exits(2, "v1.0, as it would as a glob")
	}
	group := "(" + strings.Join(names, "|") + "|v*)"
	sh.try(at.args("repo", "expire", "@", "--keep=0", "-f", "--exclude="+group)...).exits(2, "does not protect the tag v1.0")
	sh.try(at.args("repo", "expire", "@", "--keep=0", "-f", "--exclude="+group+group)...).exits(2, "too many to check")
}

func TestAKeepListMayBeATableOrTheOutputOfGrep(t *testing.T) {
	t.Parallel()
	sh, at := newShell(t), newPlace(t, nil)
	sh.pushBuilds(at, "v1 v2 v3")
	for name, list := range map[string]string{
		"docker ps": "CONTAINER ID   IMAGE    COMMAND   CREATED   STATUS   PORTS   NAMES\n" +
			"3f57d9401f8d   app:v1   \"/bin/sh -c 'x'\"   2 hours ago   Up 2 hours (healthy)   0.0.0.0:80->80/tcp, :::80->80/tcp   web\n" +
			"4f57d9401f8d   app:v2   \"run\"   About an hour ago   Up 1 hour        db\n",
		"docker images":      "REPOSITORY   TAG   IMAGE ID   CREATED   SIZE\r\napp          v1    3f57d9401f8d   2 weeks ago   7.8MB\r\napp          v2    4f57d9401f8d   N/A   1GB\r\n",
		"kubectl wide":       "NAME   READY   NOTE   IMAGES   SELECTOR\nweb    1/1            app:v1,app:v2   app=web\n",
		"grep":               "    - image: app:v1\n  image: \"app:v2\" # pinned\n",
		"grep -rn":           "k8s/web.yaml:12:    - image: app:v1\nk8s/db.json:7:  \"image\": \"app:v2\",\n",
		"other keys":         "  image: app:v1\n      sidecar_image: app:v2\n",
		"other keys in YAML": "image: app:v1\nreplicas: 1\ninitImage: app:v2\n",
		"empty fields":       "image:\n    image: app:v1\n  f:image: {}\n image: \"\"\n  image: app:v2\n",
		"two tables":         "NAME   IMAGE\nweb    app:v1\nNAME       IMAGE\ndatabase   app:v2\n",
		"describe":           "    Image:          app:v1\n    Image ID:       app:v2\n",
	} {
		sh.write("in-use", []byte(list))
		equal(t, name, sh.expiring(at.args("@", "--include=.*", "--keep=0", "--keep-list=in-use")...), "v3")
	}
	for _, table := range []string{"NAME   IMAGE\nweb    app:v1\n", "IMAGE\napp:v1\n"} {
		sh.write("in-use", []byte(table+"error: You must be logged in to the server (Unauthorized)\n"))
		sh.try(at.args("repo", "expire", "@", "--include=.*", "--keep=0", "--keep-list=in-use", "-f")...).exits(2, "line 3")
	}
	sh.write("in-use", []byte("CONTAINER ID   IMAGE    COMMAND\n"))
	sh.try(at.args("repo", "expire", "@", "--include=.*", "--keep=0", "--keep-list=in-use", "-f")...).exits(2, "lists no image")
}
