//go:build unix

package files

import (
	"archive/tar"
	"bytes"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"testing"

	"github.com/affix-oci/affix/internal/safefile"
)

// tarWithModes holds the directory d, and in it files whose content is "new".
func tarWithModes(t *testing.T, headers ...tar.Header) File {
	var buffer bytes.Buffer
	archive := tar.NewWriter(&buffer)
	for _, header := range headers {
		if header.Name[len(header.Name)-1] != '/' {
			header.Size = 3
		}
		must(t, archive.WriteHeader(&header))
		_, err := archive.Write([]byte("new")[:header.Size])
		must(t, err)
	}
	must(t, archive.Close())
	return packed("d", buffer.Bytes())
}

func access(t *testing.T, path string) (mode fs.FileMode, uid, gid int) {
	t.Helper()
	info, err := os.Lstat(path)
	must(t, err)
	uid, gid, _ = safefile.Owner(info)
	return info.Mode() & safefile.ModeBits, uid, gid
}

func TestWhatIsReplacedKeepsItsAccess(t *testing.T) {
	const shared, setuid = 0o770 | fs.ModeSetgid, fs.ModeSetuid
	out := t.TempDir()
	uid, gid := os.Getuid(), os.Getgid()
	if uid == 0 {
		uid, gid = 1234, 5678
	}
	cases := []struct {
		name      string
		old, want fs.FileMode
	}{
		{"d/", shared, shared},
		{"d/drop/", 0o777 | fs.ModeSticky, 0o777 | fs.ModeSticky},
		{"d/closed/", 0o500, 0o500},
		{"d/secret", 0o600, 0o600},
		{"d/gains", 0o640, 0o750},
		{"d/loses", 0o750, 0o640},
		{"d/stays", 0o744 | setuid, 0o744 | setuid},
		{"d/layer", 0o700, 0o700},
		{"single", 0o750 | setuid, 0o750 | setuid},
		{"marked", 0o744 | setuid, 0o744 | setuid},
		{"newly-marked", 0o600, 0o700},
	}
	for _, c := range cases {
		path := filepath.Join(out, c.name)
		if c.name[len(c.name)-1] == '/' {
			must(t, os.Mkdir(path, 0o700))
		} else {
			must(t, os.WriteFile(path, []byte("old"), 0o600))
		}
		must(t, errors.Join(os.Chown(path, uid, gid), os.Chmod(path, c.old)))
	}
	marked := func(name string) File {
		f := plain(name)
		f.Annotations = map[string]string{annotationExecutable: "true"}
		return f
	}
	dir := tarWithModes(t, tar.Header{Name: "d/", Mode: 0o755}, tar.Header{Name: "d/drop/", Mode: 0o755}, tar.Header{Name: "d/closed/", Mode: 0o755},
		tar.Header{Name: "d/secret", Mode: 0o644}, tar.Header{Name: "d/gains", Mode: 0o755}, tar.Header{Name: "d/loses", Mode: 0o644},
		tar.Header{Name: "d/stays", Mode: 0o755}, tar.Header{Name: "d/fresh/", Mode: 0o750}, tar.Header{Name: "d/fresh/file", Mode: 0o640})
	must(t, Save(t.Context(), []File{dir, plain("d/layer"), plain("single"), marked("marked"), marked("newly-marked")}, SaveOptions{Dir: out}))

	for _, c := range cases {
		path := filepath.Join(out, c.name)
		if mode, u, g := access(t, path); mode != c.want || u != uid || g != gid {
			t.Errorf("%s has %v %d:%d, want %v %d:%d", c.name, mode, u, g, c.want, uid, gid)
		}
		if data, _ := os.ReadFile(path); string(data) == "old" {
			t.Errorf("%s was not replaced", c.name)
		}
	}
	for name, want := range map[string]fs.FileMode{"d/fresh": 0o750 | fs.ModeSetgid, "d/fresh/file": 0o640} {
		if mode, _, g := access(t, filepath.Join(out, name)); mode != want || g != gid {
			t.Errorf("%s has %v and group %d, want %v and %d", name, mode, g, want, gid)
		}
	}

	single := filepath.Join(out, "single")
	must(t, safefile.Output(single, []byte("an exported manifest")))
	if mode, u, g := access(t, single); mode != 0o750|setuid || u != uid || g != gid {
		t.Errorf("an output file has %v %d:%d", mode, u, g)
	}
}

func TestALinkInsideADirectoryIsReplaced(t *testing.T) {
	for name, target := range map[string]string{"to a folder": "v1", "to a file": "v1/page", "broken": "nowhere", "outside": "../.."} {
		for how, v2 := range map[string][]File{
			"by a folder":           {packed("site", tarOf("site/current/", "site/current/page"))},
			"by an implied folder":  {packed("site", tarOf("site/current/page"))},
			"by a layer's folder":   {packed("site", tarOf("site/")), {plain("site/v1/page").Blob, "site/current/page"}},
			"by a nested directory": {packed("site", tarOf("site/")), packed("site/current", tarOf("site/current/page"))},
			"in the output itself":  {packed(".", tarOf("site/current/page"))},
		} {
			t.Run(name+" "+how, func(t *testing.T) {
				parent, out := site(t)
				must(t, Save(t.Context(), []File{plain("site/v1/page")}, SaveOptions{Dir: out}))
				link := filepath.Join(out, "site", "current")
				must(t, os.Symlink(target, link))
				before := contents(t, parent)

				// Neither a refusal nor a later failure costs the link.
				must(t, os.Mkdir(filepath.Join(out, "zone"), 0o755))
				if Save(t.Context(), v2, SaveOptions{Dir: out, KeepExisting: true}) == nil || Save(t.Context(), append(v2, plain("zone")), SaveOptions{Dir: out}) == nil {
					t.Fatal("the pull should fail")
				}
				if got, err := os.Readlink(link); got != target {
					t.Fatalf("the link is %q, %v", got, err)
				}

				must(t, Save(t.Context(), v2, SaveOptions{Dir: out}))
				after := contents(t, parent)
				if _, isThere := after[filepath.Join(link, "page")]; !isThere {
					t.Error("site/current is no folder with a page")
				}
				for path, content := range before {
					if after[path] != content {
						t.Errorf("%s changed from %q to %q", path, content, after[path])
					}
				}
			})
		}
	}
}
