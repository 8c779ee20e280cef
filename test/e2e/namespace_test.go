//go:build unix

package e2e

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/affix-oci/affix/test/rig"
)

// seedTeam fills team/a and team/b, whose images share a layer, and a repository outside the team. The catalog also lists one that is gone.
func seedTeam(t *testing.T) (p *rig.Proxy, catalog rig.Habit) {
	catalog = rig.On("/_catalog", rig.Answer(200, "application/json", `{"repositories":["other","team/a","team/b","team/gone"]}`))
	p = rig.Start(t, rig.Permissive(true), catalog)
	for i, name := range []string{"team/a", "team/b", "other"} {
		d := describer{&rig.Seeder{T: t, Store: p.Repository(name)}}
		d.refer(d.image("v1", "amd64", "{}", strings.Repeat("s", 10_000), strings.Repeat("o", 1000*i)), 2020, rig.SBOM, spdxOf("a@1"))
	}
	(&rig.Seeder{T: t, Store: p.Repository("team/a")}).Put(rig.Artifact{Name: "new", Tag: "v2", Created: time.Now()})
	return p, catalog
}

func TestTheTableOfANamespace(t *testing.T) {
	t.Parallel()
	p, catalog := seedTeam(t)
	sh, team := newShell(t), p.Host+"/team/*"
	type table struct {
		TotalSize int
		Tags      []struct {
			Tag       string
			TotalSize int
		}
	}
	for order, want := range map[string]string{"name": "a:v1 a:v2 b:v1", "age": "a:v2 a:v1 b:v1", "size": "b:v1 a:v1 a:v2"} {
		got, sum := decode[table](t, sh.affix("discover", team, "--all-tags", "--sort", order, "--format=json")), 0
		var tags []string
		for _, row := range got.Tags {
			tags, sum = append(tags, strings.TrimPrefix(row.Tag, p.Host+"/team/")), sum+row.TotalSize
		}
		equal(t, "by "+order, strings.Join(tags, " "), want)
		equal(t, fmt.Sprint("the shared layer and config count once in ", got), (sum-got.TotalSize)/100, 100)
	}
	shows(t, sh.affix("discover", p.Host+"/team/b", "--all-tags"), `\nv1 +\w{12} +\d+y ago +11\.\d KiB +sbom\nTotal: 11\.\d KiB in 1 tag`)
	sh.try("discover", team, "--all-tags", "--require=sbom").exits(6, "team/a:v2 lacks sbom")
	sh.try("discover", team, "--all-tags", "--sort=date").exits(2, "name, age, size")
	p.SetHabits(catalog, rig.On("/team/a/", refuseIt))
	got := sh.try("discover", team, "--all-tags", "--require=sbom")
	got.exits(4, "team/a: ")
	shows(t, got.stdout, "team/b:v1")
}

func TestTheTableOfTagsTellsOfAnIncompleteSize(t *testing.T) {
	t.Parallel()
	p, sh := rig.Start(t, rig.Olareg()), newShell(t)
	d := describer{&rig.Seeder{T: t, Store: p.Repository("app")}}
	arm := d.image("", "arm64", "{}")
	d.Index("v1", d.image("", "amd64", "{}"), arm)
	sh.try("discover", p.Host+"/app", "--all-tags").exits(0, "^$")
	p.SetHabits(rig.On("/manifests/"+string(arm.Digest), rig.Answer(404, "", "")))
	sh.try("discover", p.Host+"/app", "--all-tags").exits(0, "the size of v1 leaves out a platform")
}

func TestCheckOfANamespace(t *testing.T) {
	t.Parallel()
	p, catalog := seedTeam(t)
	sh, team := newShell(t), p.Host+"/team/*"
	shows(t, sh.affix("repo", "check", team), `^Checked 3 manifests .*team/a: 0 problems\nChecked 2 manifests .*team/b: 0 problems$`)
	p.SetHabits(catalog, rig.On("/team/b/blobs/", rig.Answer(404, "", "")))
	got := sh.try("repo", "check", team, "--format=json")
	got.exits(6, "the check failed")
	equal(t, "where", decode[struct{ Problems []struct{ Repository string } }](t, got.stdout).Problems[0].Repository, p.Host+"/team/b")
	p.SetHabits(catalog, rig.On("/team/a/", refuseIt))
	got = sh.try("repo", "check", team, "--fix")
	got.exits(4, "team/a: ")
	shows(t, got.stdout, "team/b: 0 problems")
}

func TestBackupOfANamespace(t *testing.T) {
	t.Parallel()
	p, _ := seedTeam(t)
	sh, team := newShell(t), p.Host+"/team/*"
	sh.affix("backup", team, p.Host+"/other:v1", "--include=v1", "--include-referrers", "-o", "team.tar")
	equal(t, "repositories", sh.affix("repo", "ls", "--oci-layout", "team.tar"), strings.ReplaceAll("H/other\nH/team/a\nH/team/b", "H", p.Host))
	sh.try("find", "--oci-layout", "team.tar", "--package=a").exits(0, "searched 3 images; 0 without")
	sh.write("list.txt", []byte(team))
	sh.try("backup", "--list=list.txt", "-o", "listed.tar").exits(2, "line 1: .*as an argument")
	sh.try("backup", team, p.Host+"/team/gone", "-o", "more.tar").exits(3, "team/gone")
}

func TestARepositoryOfANamespaceIsNotLeftOutInSilence(t *testing.T) {
	t.Parallel()
	p, catalog := seedTeam(t)
	sh, team := newShell(t), p.Host+"/team/*"
	reads := [][]string{
		{"find", team, "--package=a"}, {"repo", "check", team}, {"discover", team, "--all-tags"},
		{"backup", team, "-o", "team.tar"}, {"sync", team, p.Host + "/mirror/*"},
	}
	for _, args := range reads {
		got := sh.try(args...)
		got.exits(0, "leaving out .*team/gone")
		equal(t, "a word of filters", strings.Contains(got.stderr, "filters"), false)
	}
	p.SetHabits(catalog, rig.On("/team/b/tags/", rig.Answer(404, "text/html", "no route")))
	for i, code := range []int{1, 3, 3, 3, 3} {
		sh.try(reads[i]...).exits(code, "team/b")
	}
}
