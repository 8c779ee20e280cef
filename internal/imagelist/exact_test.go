package imagelist

import (
	"fmt"
	"strings"
	"testing"
)

const objects = `---
# Source: shop/templates/all.yaml
kind: CronJob
metadata:
  annotations: {image: "no/annotation:1", summary: "{{ $labels.pod }}"}
  labels: {image: no/label}
spec:
  jobTemplate:
    spec:
      template:
        spec:
          initContainers: [{image: init:1}]
          containers:
            - &job {name: job, image: "job:1"}
            - {<<: *job, image: "sidecar:1"}
          volumes:
            - {name: model, image: {reference: "model:1"}}
---
---
kind: CustomResourceDefinition
spec:
  versions:
    - schema:
        openAPIV3Schema:
          properties:
            image: {type: string}
            pod: {default: {containers: [{image: "no/schema:1"}]}}
---
kind: List
items:
  - kind: Rollout
    spec: {template: {spec: {ephemeralContainers: [{image: debug}]}}}
    status: {containers: [{image: "no/status:1"}]}
  - kind: Prometheus
    spec: {image: "operand:1", sidecarImage: "job:1"}
  - kind: ConfigMap
    data:
      pod.yaml: |
        containers:
          - image: helper:1
`

const compose = `x-base: &base
  image: base:1
include: [other.yaml]
services:
  status: {<<: *base}
  web:
    <<: [*base]
    image: web:1
    labels: {image: no/label}
    volumes: ["data:/data", {type: image, source: "assets:1"}, {type: volume, source: data}]
  built: {build: .}
  child: {extends: web}
`

func TestReadExactTakesOnlyWhatIsRun(t *testing.T) {
	for _, c := range []struct{ text, images, doubts string }{
		{objects, "12 init:1, 14 job:1, 15 sidecar:1, 17 model:1, 32 debug", `35 "operand:1", 38 "helper:1"`},
		{strings.ReplaceAll(objects, "\n", "\r\n"), "12 init:1, 14 job:1, 15 sidecar:1, 17 model:1, 32 debug", `35 "operand:1", 38 "helper:1"`},
		{compose, "2 base:1, 8 web:1, 10 assets:1", "3 the, 11 the"},
		{`{"note": "\ud83d\ude00", "spec": {"containers": [{"image": "a\/b:1"}]}}` + "\n" + `{"services": {"db": {"image": "db:1"}}}`, "1 a/b:1, 2 db:1", ""},
		{"\"kind\": Pod\n\"spec\": {containers: [{image: }, {image: quoted}]}", "2 quoted", "2 the"},
		{"kind: Pod\nspec:\n  containers:\n  - image: {{ .Values.image }}\n", "4 {{ ... }}", ""},
		{"kind: Pod\nspec:\n  containers: {{ toYaml .Values.containers }}\n", "3 {{ ... }}", ""},
		{"kind: App\nspec:\n  image: redis\n  a: {image: {name: web}}\n  b: {image: {repository: db, tag: v1}}\n  useImage: true\n" +
			`  pod: '{"containers": [{"image": "helper"}]}'` + "\n  status: {spec: {containers: [{image: page}]}}\n", "8 page", `3 "redis", 4 "web", 5 "db", 7 "helper"`},
		{"a: &a {<<: *a, b: *a, containers: [{image: loop}]}", "1 loop", ""},
		{"- a:1\n- b:1\n---\nc:1\nd:1\n", "1 a:1, 2 b:1, 4 c:1, 4 d:1", ""},
		{"  - image: a:1\n    image: \"b:1\"\n", "1 a:1, 2 b:1", ""},
		{"NAME   IMAGES\nweb    a:1,b:1\n", "2 a:1, 2 b:1", ""},
		{"# A list\nr.example/a:1,2 # two tags\n", "2 r.example/a:1,2", ""},
	} {
		got, err := ReadExact([]byte(c.text))
		var images, doubts []string
		for _, e := range got.Images {
			images = append(images, fmt.Sprint(e.Line, " ", e.Text))
		}
		for _, e := range got.Doubts {
			doubts = append(doubts, fmt.Sprint(e.Line, " ", strings.Fields(e.Text)[0]))
		}
		if err != nil || strings.Join(images, ", ") != c.images || strings.Join(doubts, ", ") != c.doubts {
			t.Errorf("%.60q:\nimages %q\ndoubts %q\n%v", c.text, images, doubts, err)
		}
	}
}

func TestReadExactRefusesWhatIsNotWhole(t *testing.T) {
	for text, want := range map[string]string{
		"kind: Pod\nimage: {{ .a }}:{{ .b }}\nspec: 1\n": "line 2 has {{",
		"{\"spec\": {\n\"containers\": [":                "line 2: the JSON is not valid",
		"{\"a\": 1}\nError: gone":                        "the JSON is not valid",
		"kind: Pod\n---\nError: chart not found\n":       "line 3 is the message",
	} {
		if _, err := ReadExact([]byte(text)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: %v", text, err)
		}
	}
}

func FuzzReadExact(f *testing.F) {
	f.Add(objects)
	f.Add(compose)
	f.Add(`{"containers": [{"image": "a"}]}`)
	f.Fuzz(func(t *testing.T, text string) {
		got, _ := ReadExact([]byte(text))
		for _, e := range got.Images {
			if e.Text == "" || e.Line < 1 {
				t.Errorf("the entry %+v", e)
			}
		}
	})
}
