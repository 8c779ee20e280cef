package bundle

import (
	"slices"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"

	"github.com/affix-oci/affix/internal/fault"
)

var hex = strings.Repeat("a", 64)

func TestListAsEditorsSaveIt(t *testing.T) {
	list := "# für das Werk\n\n  ghcr.io/team/web:v1  # the site\n\tnginx:1.27\nbitnami/redis:7,8\n" +
		"index.docker.io/nginx:1.27\ndocker://localhost:5000/job:v2@sha256:" + hex + "\nghcr.io/team/web:v1"
	want := []string{"ghcr.io/team/web:v1", "docker.io/library/nginx:1.27", "docker.io/bitnami/redis:7", "docker.io/bitnami/redis:8", "localhost:5000/job:v2@sha256:" + hex}
	utf16, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(strings.ReplaceAll(list, "\n", "\r\n"))
	for name, text := range map[string]string{
		"plain": list, "CR": strings.ReplaceAll(list, "\n", "\r"), "UTF-16": utf16,
		"Latin-1": strings.Replace(list, "ü", "\xfc", 1), "joined": "\ufeff" + list + "\n\ufeffnginx:1.27\n",
	} {
		refs, err := ParseList(t.Context(), "list", []byte(text), "docker.io")
		if err != nil {
			t.Fatalf("%s: %v", name, err)
		}
		requests, err := Requests(refs)
		var got []string
		for _, request := range requests {
			for _, name := range request.Names {
				got = append(got, name.In(request.Source.Path()))
			}
		}
		if err != nil || !slices.Equal(got, want) {
			t.Errorf("%s: %v, %v", name, got, err)
		}
	}
}

func TestEveryBadLineIsNamed(t *testing.T) {
	_, err := ParseList(t.Context(), "list", []byte("ghcr.io/a:v1\nghcr.io/b\n\nnginx:1\nghcr.io/c:v1 ghcr.io/d:v1\nghcr.io/e@sha256:12\nghcr.io/f:\n"), "")
	for _, want := range []string{`line 2: "ghcr.io/b" has no tag`, "line 4: ", "--default-registry", "line 5: ", "line 6: invalid digest", "line 7: "} {
		if !fault.Usage.Matches(err) || !strings.Contains(err.Error(), want) {
			t.Errorf("%q is not in: %v", want, err)
		}
	}
	if _, err := ParseList(t.Context(), "list", []byte("# nothing\n"), ""); !fault.Usage.Matches(err) {
		t.Errorf("an empty list: %v", err)
	}
}

func TestContainersMayPinOneTagToSeveralDigests(t *testing.T) {
	other := strings.Repeat("b", 64)
	list := "containers:\n"
	for _, image := range []string{"web:v1@sha256:" + hex, "web:v1@sha256:" + other, "web:v1", "db:v1@sha256:" + hex, "db:v1@sha256:" + hex} {
		list += "- {image: 'r.example/" + image + "'}\n"
	}
	refs, err := ParseList(t.Context(), "list", []byte(list), "")
	var got []string
	for _, ref := range refs {
		got = append(got, strings.TrimPrefix(ref.String(), "r.example/"))
	}
	if want := []string{"web@sha256:" + hex, "web@sha256:" + other, "web:v1", "db:v1@sha256:" + hex, "db:v1@sha256:" + hex}; err != nil || !slices.Equal(got, want) {
		t.Error(got, err)
	}
}
