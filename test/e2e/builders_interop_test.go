//go:build interop && linux

package e2e

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/affix-oci/affix/test/rig"
)

func TestPeersBuildOnAnOldBase(t *testing.T) {
	t.Parallel()
	p, sh := rig.Start(t, rig.Distribution3), newShell(t)
	app := p.Host + "/app"
	sh.files("file")
	sh.env = append(sh.env, "DOCKER_CONFIG="+sh.dir)
	sh.write("config.json", []byte("{}"))
	sh.exec("tar", "-cf", "layer.tar", "file").ok()
	buildah := func(args ...string) string {
		return sh.exec("buildah", append([]string{"--root", sh.path("root"), "--runroot", sh.path("run"), "--storage-driver=vfs"}, args...)...).ok()
	}
	build := func(from, tag string, flags ...string) {
		container := buildah("from", "--tls-verify=false", from)
		buildah("copy", container, "file", "/"+tag)
		if from == "scratch" {
			date := created + firstBuild.Format(time.RFC3339)
			buildah("config", "--annotation", date, "--label", date, container)
		}
		buildah(slices.Concat([]string{"commit", "--tls-verify=false"}, flags, []string{container, "docker://" + app + ":" + tag})...)
	}
	build("scratch", "base", fmt.Sprint("--timestamp=", firstBuild.Unix()))
	build(app+":base", "today")
	build(app+":base", "reproducible", "--timestamp=0")
	sh.exec("crane", "append", "--base", app+":base", "--new_layer", "layer.tar", "--new_tag", app+":appended").ok()

	if !strings.Contains(sh.affix("manifest", "fetch-config", app+":today"), firstBuild.Format(time.RFC3339)) {
		t.Fatal("the new image has not inherited a date")
	}
	sh.try("repo", "expire", app, "--include=.*", "--older-than=30d", "-f").exits(0, "2 tags of unknown age")
	equal(t, "tags", sh.userTags(app), "appended reproducible today")
}
