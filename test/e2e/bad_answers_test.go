package e2e

import (
	"bytes"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strconv"
	"strings"
	"testing"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/test/rig"
)

func endless(status int, contentType, start string) rig.Handler {
	return func(w http.ResponseWriter, _ *http.Request, _ http.Handler) {
		w.Header().Set("Content-Type", contentType)
		w.WriteHeader(status)
		// Bounded, should the client never stop.
		_, err := w.Write([]byte(start))
		for i := 0; err == nil && i < 4096; i++ {
			_, err = w.Write(bytes.Repeat([]byte(" "), 64<<10))
		}
	}
}

func editBody(edit func([]byte) []byte) rig.Handler {
	return rig.Rewrite(func(_ *http.Request, answer *httptest.ResponseRecorder) {
		answer.Body = bytes.NewBuffer(edit(answer.Body.Bytes()))
	})
}

func linkTo(next func(*http.Request) string, body string) rig.Handler {
	return func(w http.ResponseWriter, r *http.Request, _ http.Handler) {
		w.Header().Set("Link", "<"+next(r)+`>; rel="next"`)
		rig.Answer(http.StatusOK, "application/json", body)(w, r, nil)
	}
}

func TestBadAnswers(t *testing.T) {
	t.Parallel()
	origin := rig.Start(t, rig.Olareg())
	seeder := &rig.Seeder{T: t, Store: origin.Repository("app")}
	subject := seeder.Put(rig.Artifact{Name: "content", Tag: "v1"})
	sbom := seeder.Put(rig.Artifact{Name: "sbom", Subject: subject})
	seeder.Commit()

	const manifest, blob, referrers, tags = "GET .*/manifests/", "GET .*/blobs/", "GET .*/referrers/", "GET .*/tags/"
	flip := editBody(func(body []byte) []byte { return bytes.Replace(body, []byte("e"), []byte("a"), 1) })
	samePage := func(r *http.Request) string { return r.URL.RequestURI() }
	newPage := func(r *http.Request) string {
		page, _ := strconv.Atoi(r.URL.Query().Get("page"))
		return fmt.Sprint(r.URL.Path, "?page=", page+1)
	}
	cycle := fmt.Sprintf(`{"manifests":[{"digest":%q}]}`, subject.Digest)
	hang := func(_ http.ResponseWriter, r *http.Request, _ http.Handler) { <-r.Context().Done() }

	for name, c := range map[string]struct {
		habit   rig.Habit
		command string
		code    int
		stderr  string
	}{
		"altered manifest":        {rig.On(manifest, flip), "pull @:v1", 6, "digest mismatch"},
		"altered blob":            {rig.On(blob, flip), "pull @:v1", 6, "digest mismatch"},
		"altered blob, to a pipe": {rig.On(blob, flip), "pull @:v1 -o -", 6, "digest mismatch"},
		"altered blob in a copy":  {rig.On(blob, flip), "copy @:v1 --to-oci-layout layout:v1", 6, "digest mismatch"},
		"long blob":               {rig.On(blob, editBody(func(b []byte) []byte { return append(b, 0) })), "pull @:v1", 6, "size mismatch"},
		"short blob":              {rig.On(blob, editBody(func(b []byte) []byte { return b[1:] })), "pull @:v1", 6, "size mismatch"},
		"endless blob":            {rig.On(blob, endless(200, "", "")), "pull @:v1", 6, "digest mismatch"},
		"oversized manifest":      {rig.On(manifest, editBody(func([]byte) []byte { return make([]byte, 5<<20) })), "pull @:v1", 1, "limit of 4 MiB"},
		"endless manifest":        {rig.On(manifest, endless(200, "application/json", "{")), "pull @:v1", 1, "limit of 4 MiB"},
		"endless error":           {rig.On(manifest, endless(404, "text/plain", "no")), "pull @:v1", 3, "404 Not Found: no\n"},
		"endless referrers":       {rig.On(referrers, endless(200, "application/json", "{")), "discover @:v1", 1, "limit of 16 MiB"},
		"broken referrers":        {rig.On(referrers, rig.Answer(200, "application/json", `{"manifests":[`)), "discover @:v1", 6, "not a valid list"},
		"link to itself":          {rig.On(tags, linkTo(samePage, `{"tags":["a"]}`)), "repo tags @", 1, "form a loop"},
		"links without end":       {rig.On(referrers, linkTo(newPage, `{"manifests":[]}`)), "discover @:v1", 1, "form a loop"},
		"second page missing": {
			rig.All(rig.On("page=1", rig.Answer(404, "", "")), rig.On(referrers, linkTo(newPage, `{}`))), "discover @:v1", 1, "page 2 of the list",
		},
		"second page empty": {rig.All(rig.On("page=1", rig.Answer(200, "application/json", "{}")), rig.On(referrers, linkTo(newPage, `{}`))), "discover @:v1", 6, "page 2 .* is not a list"},
		"referrers cycle":   {rig.On(referrers+string(sbom.Digest), rig.Answer(200, "application/json", cycle)), "copy -r @:v1 @/copy", 6, "referrers cycle"},
		"stall":             {rig.On(manifest, hang), "pull @:v1 --stall-timeout 200ms", 1, "stalled.*--stall-timeout"},
		"escape codes":      {rig.On(manifest, rig.Answer(404, "text/plain", "\x1b[2Jgone")), "pull @:v1", 3, `\\x1b\[2Jgone`},
		"a day to wait": {
			rig.All(rig.On(manifest, rig.EditHeader(func(_ int, h http.Header) int { h.Set("Retry-After", "86400"); return 429 }))),
			"pull @:v1", 1, "wait of 24h0m0s, above the limit",
		},
		"write turned into a read": {
			rig.On("^PUT", func(w http.ResponseWriter, r *http.Request, _ http.Handler) {
				http.Redirect(w, r, "/v2/", http.StatusFound)
			}),
			"tag @:v1 v2", 1, "without being carried out",
		},
		"stored under another digest": {
			rig.On("^PUT", rig.EditHeader(func(status int, h http.Header) int {
				h.Set("Docker-Content-Digest", string(digest.FromString("other")))
				return status
			})),
			"tag @:v1 v3", 6, "digest mismatch",
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			p, sh := rig.Start(t, origin.Behind, c.habit), newShell(t)
			sh.write("file", []byte("mine"))
			got := sh.try(strings.Fields(strings.ReplaceAll(c.command, "@", p.Host+"/app"))...)
			got.exits(c.code, c.stderr)
			sh.holds("file", []byte("mine"))
			if strings.Contains(got.stdout, "contant") || p.Down.Load() > 64<<20 || p.Count("") > 100 {
				t.Fatalf("%d requests, %d bytes, and the output %q", p.Count(""), p.Down.Load(), got.stdout)
			}
		})
	}
}

func TestABlobMayBeAWebPageInARepositoryNamedManifests(t *testing.T) {
	t.Parallel()
	p, sh := rig.Start(t, rig.Olareg(), rig.On("^HEAD .*/blobs/", rig.EditHeader(func(status int, h http.Header) int {
		h.Set("Content-Type", "text/html")
		h.Del("Docker-Content-Digest")
		return status
	}))), newShell(t)
	sh.files("index.html")
	for range 2 {
		sh.affix("push", p.Host+"/team/manifests:v1", "index.html")
	}
	sh.affix("repo", "check", p.Host+"/team/manifests")
}

func TestA400ForReferrersIsNotTakenInSilence(t *testing.T) {
	t.Parallel()
	p, sh := rig.Start(t, rig.Olareg()), newShell(t)
	sh.affix("push", p.Host+"/app:v1")
	p.SetHabits(rig.On("/referrers/", rig.Refusal(http.StatusBadRequest, "UNKNOWN", "no")))
	sh.try("backup", p.Host+"/app:v1", "--include-referrers", "-o", "app.tar").exits(0, "answers 400 for referrers")
}
