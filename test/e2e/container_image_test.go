//go:build interop && linux

package e2e

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"slices"
	"strings"
	"testing"

	"go.yaml.in/yaml/v3"

	"github.com/affix-oci/affix/test/rig"
)

// recipe has the fields of the ConfigMap, the Job and the GitLab job in docs/ci.md.
type recipe struct {
	Metadata struct{ Name string }
	Data     map[string]string
	Spec     struct {
		Completions int
		Template    struct{ Spec podSpec }
	}
	Mirror struct {
		Parallel int
		Script   []string
	}
}

type podSpec struct {
	Containers []struct {
		Command      []string
		Env          []struct{ Name, Value string }
		VolumeMounts []struct {
			Name      string
			MountPath string `yaml:"mountPath"`
		} `yaml:"volumeMounts"`
	}
	Volumes []struct {
		Name      string
		ConfigMap struct{ Name string } `yaml:"configMap"`
		Secret    struct {
			Name string `yaml:"secretName"`
		}
	}
}

// recipesUnder returns the documents of the first YAML block below a heading.
func recipesUnder(t *testing.T, heading string) (recipes []recipe) {
	page, err := os.ReadFile("../../docs/ci.md")
	rig.Must(t, err)
	block := regexp.MustCompile("(?s)# " + heading + "\n.*?```yaml\n(.*?)```").FindSubmatch(page)
	if block == nil {
		t.Fatalf("docs/ci.md has no recipe for %s", heading)
	}
	for document := range strings.SplitSeq(string(block[1]), "\n---\n") {
		var r recipe
		rig.Must(t, yaml.Unmarshal([]byte(document), &r))
		recipes = append(recipes, r)
	}
	return recipes
}

// buildImage builds the Dockerfile on a base of BusyBox alone, and returns a function that runs buildah on that storage.
func buildImage(sh *shell) (buildah func(args ...string) string) {
	t := sh.t
	buildah = func(args ...string) string {
		t.Helper()
		return sh.exec("buildah", append([]string{"--storage-driver", "vfs", "--root", sh.path("storage"), "--runroot", sh.path("run")}, args...)...).ok()
	}
	t.Cleanup(func() { // without root, only buildah can remove its files
		buildah("rm", "--all")
		buildah("rmi", "--all", "--force")
	})
	busybox, err := exec.LookPath("busybox")
	rig.Must(t, err)
	sh.exec("sh", "-ec", `mkdir -p base/root/bin base/root/tmp; chmod 1777 base/root/tmp; cp "$0" base/root/bin`, busybox).ok()
	sh.write("base/Dockerfile", []byte("FROM scratch\nCOPY root /\nRUN [\"/bin/busybox\", \"--install\", \"-s\", \"/bin\"]\n"))
	buildah("build", "--isolation", "chroot", "--pull-never", "--tag", "localhost/base", "base")

	platform := "linux/" + runtime.GOARCH
	build := exec.Command("go", "build", "-o", sh.path("context/"+platform+"/affix"), "../..")
	build.Env = append(os.Environ(), "CGO_ENABLED=0")
	sh.start(build)().ok()
	dockerfile, err := filepath.Abs("../../Dockerfile")
	rig.Must(t, err)
	buildah("build", "--isolation", "chroot", "--pull-never", "--platform", platform, "--build-arg", "BASE=localhost/base",
		"--file", dockerfile, "--tag", "localhost/affix", "context")
	return buildah
}

func TestContainerImageRunsTheRecipes(t *testing.T) {
	t.Parallel()
	sh := newShell(t)
	source := rig.Start(t, rig.Olareg(rig.BasicAuth))
	logIn := func(p *rig.Proxy) { sh.affix("login", p.Host, "-u", rig.User, "-p", rig.Password) }
	logIn(source)
	buildah := buildImage(sh)
	container := buildah("from", "--pull-never", "localhost/affix")
	run := func(options []string, command ...string) string {
		t.Helper()
		return buildah(slices.Concat([]string{"run", "--isolation", "chroot"}, options, []string{container, "--"}, command)...)
	}
	equal(t, "user", run(nil, "id", "-u"), "65532")

	sh.affix("push", source.Host+"/team/app:a,b,c,d,e,f,g,h,i,j,k,l")
	sh.affix("attach", source.Host+"/team/app:a", "--artifact-type", rig.SBOM, "-a", "k=v")

	kubernetes := recipesUnder(t, "Kubernetes")
	configMap, job := kubernetes[0], kubernetes[1]
	// mirrorWith starts an empty mirror, writes the ConfigMap and the Secret as folders, and runs each shard.
	mirrorWith := func(shards int, runShard func(index int, logins string)) {
		mirror := rig.Start(t, rig.Olareg(rig.NoAPI, rig.BasicAuth))
		logIn(mirror)
		hosts := strings.NewReplacer("source.example.com", source.Host, "mirror.example.com", mirror.Host)
		for name, text := range configMap.Data {
			sh.write(configMap.Metadata.Name+"/"+name, []byte(hosts.Replace(text)))
		}
		logins := sh.exec("sh", "-c", `cat "$DOCKER_CONFIG/config.json"`).ok()
		sh.write("mirror-logins/config.json", []byte(logins))
		for index := range shards {
			if index == shards-1 {
				sh.try("sync", "--check", source.Host+"/team/app", mirror.Host+"/team/app").exits(6, "")
			}
			runShard(index, logins)
		}
		sh.affix("sync", "--check", source.Host+"/team/app", mirror.Host+"/team/app")
		sh.affix("discover", mirror.Host+"/team/app:l", "--require", "sbom")
	}

	pod := job.Spec.Template.Spec
	folders := map[string]string{}
	for _, volume := range pod.Volumes {
		folders[volume.Name] = sh.path(volume.ConfigMap.Name + volume.Secret.Name)
	}
	var options []string
	for _, mount := range pod.Containers[0].VolumeMounts {
		options = append(options, "--volume", folders[mount.Name]+":"+mount.MountPath+":ro")
	}
	for _, variable := range pod.Containers[0].Env {
		options = append(options, "--env", variable.Name+"="+variable.Value)
	}
	mirrorWith(job.Spec.Completions, func(index int, _ string) {
		run(append(options, "--env", fmt.Sprint("JOB_COMPLETION_INDEX=", index)), pod.Containers[0].Command...)
	})

	gitLab := recipesUnder(t, "GitLab CI")[0].Mirror
	mirrorWith(gitLab.Parallel, func(index int, logins string) {
		run([]string{
			"--volume", sh.path(configMap.Metadata.Name) + ":/builds:ro", "--workingdir", "/builds", "--env", "DOCKER_AUTH_CONFIG=" + logins,
			"--env", fmt.Sprint("CI_NODE_INDEX=", index+1), "--env", fmt.Sprint("CI_NODE_TOTAL=", gitLab.Parallel),
		}, "sh", "-ec", strings.Join(gitLab.Script, "\n"))
	})
	run(nil, "affix", "login", source.Host, "-u", rig.User, "-p", rig.Password) // the home is writable
}
