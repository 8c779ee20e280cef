package attachment

import "testing"

func TestContainerdNamesTheSubjectInIndexJSONOnly(t *testing.T) {
	const key = "io.containerd.manifest.subject"
	entry := annotated(other, key, string(image.Digest))
	if link, ok := ByLayoutLink(entry); !ok || link.Subject != image.Digest {
		t.Fatalf("%+v", link)
	}
	_, inIndex := ByIndexLink(entry)
	_, malformed := ByLayoutLink(annotated(other, key, "sha256:nothing"))
	_, itself := ByLayoutLink(annotated(other, key, string(other.Digest)))
	if inIndex || malformed || itself {
		t.Fatal(inIndex, malformed, itself)
	}
}
