package imagelist

import (
	"fmt"
	"slices"
	"strings"
	"testing"
)

const (
	podsInJSON = `{"items": [{"metadata": {"annotations": {"note": "a #b"}, "name": "shop"},
  "spec": {"containers": [{"image": "app:1", "imagePullPolicy": "Always", "ports": [{"containerPort": 80}]}],
    "volumes": [{"image": {"pullPolicy": "Always", "reference": "data:2"}, "reference": "none"}]},
  "status": {"containerStatuses": [{"containerID": "containerd://c0", "imageID": "app@sha256:3"}, {"imageID": ""}]}}]}`
	podsInYAML = `# all pods
apiVersion: v1
items:
- spec:
    containers:
    - image: &first app:1
      imagePullPolicy: Always
    volumes:
    - image: {reference: "data:2"}
  status: {imageID: ~}
---
image: *first
`
)

func TestRead(t *testing.T) {
	for text, want := range map[string]string{
		"a:1 b:2\r\n\r\nc,d":                     "a:1 b:2 c/3 d/3",
		"\ufeff'a:1\u00a0b:2'":                   "a:1 b:2",
		"# a:1 is gone\n#b:2\nc:3\n## d":         "c:3/3",
		"a:1#x b:2\nc:3 # d":                     "a:1 #x #b:2 c:3/2 #d/2",
		"#{{image}}# a:1":                        "#a:1",
		"# only\rb:2":                            "b:2",
		`["a:1","b:2"]["c:3"] [::1]:5000/d`:      "a:1 b:2 c:3 [::1]:5000/d",
		`a:1 {"reference":"b:2","x":"y"} c:3`:    "a:1 =b:2 c:3",
		`a:1{"reference":"b:2"}c:3`:              "a:1 =b:2 c:3",
		`{"Image":"a:1"}` + "\n" + `{"ID":"b"}`:  "=a:1 #b/2",
		"  Image:    a:1\n  Image ID: b@c":       "=a:1 =b@c/2",
		"x: {image: {repository: a, tag: 1.10}}": "=1.10",
		`{"images":[{"repoTags":["a:1"],"id":"sha256:` + strings.Repeat("0", 64) + `"}]}`: "=a:1 #sha256:" + strings.Repeat("0", 64),
		"a:1\n\ufeffb:2": "a:1 b:2/2",
		"- a:1\n- b:2":   "a:1 b:2/2",
		podsInJSON:       "=app:1/2 =data:2/3 =app@sha256:3/4",
		podsInYAML:       "=app:1/6 =data:2/9 =app:1/12",
	} {
		entries, err := Read([]byte(text))
		var got []string
		for _, e := range entries {
			word := map[Origin]string{InField: "=", Incidental: "#"}[e.Origin] + e.Text
			got = append(got, strings.TrimSuffix(fmt.Sprint(word, "/", e.Line), "/1"))
		}
		if err != nil || strings.Join(got, " ") != want {
			t.Errorf("%q: %q, %v", text, got, err)
		}
	}
}

func TestADocumentThatIsCutShortIsRefused(t *testing.T) {
	for end := 2; end < len(podsInJSON); end++ {
		if entries, err := Read([]byte(podsInJSON[:end])); err == nil {
			t.Fatalf("%s: %v", podsInJSON[:end], entries)
		}
	}
	for _, end := range []string{`x: "app`, "error: You must be logged in", "Unable to connect to the server: timeout"} {
		if entries, err := Read([]byte(podsInYAML + end)); err == nil {
			t.Fatalf("%s: %v", end, entries)
		}
	}
}

func FuzzRead(f *testing.F) {
	f.Add([]byte(podsInJSON))
	f.Add([]byte(podsInYAML))
	f.Fuzz(func(t *testing.T, data []byte) {
		entries, _ := Read(data)
		if slices.ContainsFunc(entries, func(e Entry) bool { return e.Text == "" || e.Line < 1 }) {
			t.Fatal(entries)
		}
	})
}
