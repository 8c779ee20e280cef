package files

import (
	"archive/tar"
	"bytes"
	"errors"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/klauspost/compress/gzip"
	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/store"
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func plain(name string) File {
	return File{store.BytesBlob(oci.Describe("", []byte(name)), []byte(name)), name}
}

// tarOf takes entries written "name", "name/", "name -> symlink" or "name => hardlink".
func tarOf(entries ...string) []byte {
	var buffer bytes.Buffer
	archive := tar.NewWriter(&buffer)
	for _, entry := range entries {
		header := &tar.Header{Name: entry, Mode: 0o755}
		if name, target, ok := strings.Cut(entry, " -> "); ok {
			header.Typeflag, header.Name, header.Linkname = tar.TypeSymlink, name, target
		} else if name, target, ok := strings.Cut(entry, " => "); ok {
			header.Typeflag, header.Name, header.Linkname = tar.TypeLink, name, target
		}
		_ = archive.WriteHeader(header) // a name that tar cannot hold is left out
	}
	_ = archive.Close()
	return buffer.Bytes()
}

func packed(name string, archive []byte) File {
	var buffer bytes.Buffer
	zip := gzip.NewWriter(&buffer)
	_, _ = zip.Write(archive)
	_ = zip.Close()
	desc := oci.Describe("", buffer.Bytes())
	desc.Annotations = map[string]string{annotationUnpack: "true", ocispec.AnnotationTitle: name}
	return File{store.BytesBlob(desc, buffer.Bytes()), name}
}

// site is an output directory with a file in it and a link out of it, beside a file that must stay as it is.
func site(t testing.TB) (parent, out string) {
	parent = t.TempDir()
	out = filepath.Join(parent, "out")
	must(t, errors.Join(os.Mkdir(out, 0o755), os.WriteFile(filepath.Join(parent, "neighbour"), []byte("mine"), 0o600),
		os.WriteFile(filepath.Join(out, "kept"), []byte("old"), 0o600), os.Symlink("..", filepath.Join(out, "up"))))
	return parent, out
}

func contents(t testing.TB, dir string) map[string]string {
	found := map[string]string{}
	must(t, filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
		found[path] = ""
		if err == nil && entry.Type().IsRegular() {
			data, _ := os.ReadFile(path)
			info, _ := entry.Info()
			found[path] = info.Mode().String() + string(data)
		}
		return err
	}))
	return found
}

func TestUnsafeContentChangesNothing(t *testing.T) {
	var bomb bytes.Buffer
	must(t, tar.NewWriter(&bomb).WriteHeader(&tar.Header{Name: "d/huge", Size: 1 << 40}))
	wrongTar := packed("d", tarOf("d/file"))
	wrongTar.Annotations[annotationTarDigest] = string(wrongTar.Digest)
	for name, c := range map[string]struct {
		files []File
		want  string
	}{
		"a name that climbs":             {[]File{plain("../neighbour")}, "outside the output"},
		"a name through an old link":     {[]File{plain("up/neighbour")}, "outside the output"},
		"an archive through an old link": {[]File{packed("up", tarOf("up/neighbour"))}, "outside the output"},
		"an entry that climbs":           {[]File{packed("d", tarOf("d/../../neighbour"))}, "outside the directory"},
		"an entry beside its directory":  {[]File{packed("d", tarOf("kept"))}, "outside the directory"},
		"a link out":                     {[]File{packed("d", tarOf("d/l -> ../../neighbour"))}, "outside the output"},
		"a link out in two steps":        {[]File{packed("d", tarOf("d/a -> ..", "d/b -> a/.."))}, "outside the output"},
		"a write through a link":         {[]File{packed("d", tarOf("d/l -> ../../../..", "d/l/neighbour"))}, "outside the output"},
		"a link into the stage":          {[]File{packed("d", tarOf("d/l -> ../..")), plain("d/l/lock")}, "outside the output"},
		"a hard link out":                {[]File{packed("d", tarOf("d/l => ../neighbour"))}, "outside the directory"},
		"a hard link to a link":          {[]File{packed("d", tarOf("d/a -> ../kept", "d/b => d/a"))}, "not a file of the archive"},
		"the name of the stage":          {[]File{plain(stageName + "/lock")}, "reserved"},
		"the directory itself":           {[]File{plain(".")}, "not a valid file name"},
		"one name twice":                 {[]File{plain("a"), plain("./a")}, "two different files"},
		"a file without end":             {[]File{packed("d", bomb.Bytes())}, "more than the limit"},
		"entries without end":            {[]File{packed("d", tarOf(strings.Fields(strings.Repeat("d/x ", 300))...))}, "more than the limit"},
		"padding without end":            {[]File{packed("d", make([]byte, 2<<20))}, "more than the limit"},
		"another tar than was announced": {[]File{wrongTar}, "digest mismatch"},
	} {
		t.Run(name, func(t *testing.T) {
			parent, out := site(t)
			before := contents(t, parent)
			err := Save(t.Context(), append(c.files, plain("kept"), plain("new")), SaveOptions{Dir: out, UnpackLimit: 1 << 20})
			if err == nil || !strings.Contains(err.Error(), c.want) {
				t.Errorf("got %v, want %q", err, c.want)
			}
			if after := contents(t, parent); !maps.Equal(before, after) {
				t.Errorf("before: %q\nafter: %q", before, after)
			}
		})
	}
}

func TestOldLinksAreReplacedNotWrittenThrough(t *testing.T) {
	parent, out := site(t)
	neighbour := filepath.Join(parent, "neighbour")
	must(t, errors.Join(os.Link(neighbour, filepath.Join(out, "hard")), os.Symlink(neighbour, filepath.Join(out, "soft"))))
	must(t, Save(t.Context(), []File{plain("hard"), plain("soft"), packed("d", tarOf("d/a", "d/b => d/a", "d/c -> ../kept"))}, SaveOptions{Dir: out}))
	for name, want := range map[string]string{"../neighbour": "mine", "hard": "hard", "soft": "soft", "d/b": "", "d/c": "old"} {
		if got, err := os.ReadFile(filepath.Join(out, name)); err != nil || string(got) != want {
			t.Errorf("%s: %q, %v", name, got, err)
		}
	}
}

func TestALinkThatStaysInsideIsFollowed(t *testing.T) {
	_, out := site(t)
	must(t, errors.Join(os.Mkdir(filepath.Join(out, "real"), 0o755), os.Symlink(filepath.Join(out, "real"), filepath.Join(out, "link"))))
	must(t, Save(t.Context(), []File{plain("link/sub/file")}, SaveOptions{Dir: out}))
	if got, err := os.ReadFile(filepath.Join(out, "real", "sub", "file")); string(got) != "link/sub/file" {
		t.Fatal(got, err)
	}
}

func FuzzArchivesStayInside(f *testing.F) {
	f.Add("d", "d/\nd/a\nd/l -> a\nd/h => d/a")
	f.Add(".", "l -> up\nl/neighbour\nup/neighbour")
	f.Add("d", "d/a -> ..\nd/a/b -> ..\nd/a/b/neighbour")
	f.Fuzz(func(t *testing.T, title, entries string) {
		parent, out := site(t)
		before := contents(t, parent)
		err := Save(t.Context(), []File{packed(title, tarOf(strings.Split(entries, "\n")...))}, SaveOptions{Dir: out})
		after := contents(t, parent)
		if err == nil {
			inside := func(path, _ string) bool { return strings.HasPrefix(path, out+string(filepath.Separator)) }
			maps.DeleteFunc(before, inside)
			maps.DeleteFunc(after, inside)
		}
		if !maps.Equal(before, after) {
			t.Fatalf("%v\nbefore: %q\nafter: %q", err, before, after)
		}
	})
}
