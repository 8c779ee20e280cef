package registry_test

import (
	"context"
	"net/http"
	"strings"
	"sync"
	"testing"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/notice"
	"github.com/affix-oci/affix/internal/store"
	"github.com/affix-oci/affix/internal/store/registry"
	"github.com/affix-oci/affix/internal/store/registry/client"
	"github.com/affix-oci/affix/test/rig"
)

// reader opens the repository app for reading, and collects the notices of the context that it returns.
func reader(t *testing.T, p *rig.Proxy) (context.Context, *registry.Repository, func() string) {
	var mu sync.Mutex
	var said string
	ctx := notice.To(t.Context(), func(n notice.Notice) {
		mu.Lock()
		defer mu.Unlock()
		said += n.Message + "\n"
	})
	return ctx, registry.New(client.New(client.Connection{Registry: p.Host, PlainHTTP: true}), "app", registry.Options{}), func() string { return said }
}

// failing is a failure that outlasts the retries, without the wait for them.
func failing(w http.ResponseWriter, _ *http.Request, _ http.Handler) {
	w.Header().Set("Retry-After", "3600")
	w.WriteHeader(http.StatusInternalServerError)
}

func TestAFailedListOfTagsIsNoAnswer(t *testing.T) {
	origin := rig.Start(t, rig.Olareg())
	(&rig.Seeder{T: t, Store: origin.Repository("app")}).Put(rig.Artifact{Name: "app", Tag: "v1"})
	for name, c := range map[string]struct {
		answer                 rig.Handler
		complete, fails, warns bool
	}{
		"one 429":       {answer: rig.First(1, rig.Refusal(http.StatusTooManyRequests, "TOOMANYREQUESTS", "")), complete: true},
		"one 500":       {answer: rig.First(1, rig.Refusal(http.StatusInternalServerError, "UNKNOWN", "")), complete: true},
		"lasting":       {answer: failing, fails: true},
		"no repository": {answer: rig.Refusal(http.StatusNotFound, "NAME_UNKNOWN", ""), complete: true},
		"bare 404":      {answer: rig.Answer(http.StatusNotFound, "", "")},
		"403":           {answer: rig.Refusal(http.StatusForbidden, "DENIED", ""), warns: true},
		"405":           {answer: rig.Refusal(http.StatusMethodNotAllowed, "UNSUPPORTED", ""), warns: true},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			p := rig.Start(t, origin.Behind, rig.On("/tags/list", c.answer))
			ctx, repo, said := reader(t, p)
			_, complete, err := repo.QuickTags(ctx)
			if complete != c.complete || (err != nil) != c.fails || strings.Contains(said(), "cannot be listed") != c.warns {
				t.Errorf("complete %t, %v, %q", complete, err, said())
			}
			if _, err := repo.Referrers(ctx, digest.FromString("subject"), ""); (err != nil) != c.fails {
				t.Errorf("Referrers: %v", err)
			}
			before := said()
			if _, _, _ = p.Repository("app").QuickTags(ctx); said() != before {
				t.Errorf("a writer says %q", said())
			}
			p.SetHabits()
			if tags, _, err := repo.QuickTags(ctx); c.fails && len(tags) != 1 {
				t.Errorf("the failure was remembered: %v", err)
			}
		})
	}
}

func TestACancelledListOfTagsIsAskedForAgain(t *testing.T) {
	ctx, repo, _ := reader(t, rig.Start(t, rig.Olareg()))
	cancelled, cancel := context.WithCancel(ctx)
	cancel()
	if _, _, err := repo.QuickTags(cancelled); err == nil {
		t.Error("no error")
	}
	if _, _, err := repo.QuickTags(ctx); err != nil {
		t.Error(err)
	}
}

func TestAFailedLookAtTheReferrersTagIsNoAnswer(t *testing.T) {
	denied := rig.Refusal(http.StatusForbidden, "DENIED", "")
	p := rig.Start(t, rig.Olareg(), rig.On("/tags/list", denied), rig.On("/manifests/sha256-", failing))
	(&rig.Seeder{T: t, Store: p.Repository("app")}).Put(rig.Artifact{Name: "app"})
	ctx, repo, said := reader(t, p)
	if _, err := repo.Referrers(ctx, digest.FromString("subject"), ""); err == nil {
		t.Error("no error")
	}
	p.SetHabits(rig.On("/tags/list|/manifests/sha256-", denied))
	if _, err := repo.Referrers(ctx, digest.FromString("subject"), ""); err != nil || !strings.Contains(said(), "from before the registry had") {
		t.Errorf("%v, %q", err, said())
	}
}

func TestATagThatMovesUnseenIsNamed(t *testing.T) {
	p := rig.Start(t, rig.Olareg(), rig.On("^HEAD .*/manifests/v1", failing))
	ctx, _, said := reader(t, p)
	repo := p.Repository("app")
	rig.Must(t, repo.PutManifest(ctx, (&rig.Seeder{T: t, Store: repo}).Put(rig.Artifact{Name: "app"}), "v1"))
	if !strings.Contains(said(), "what the tag v1 points to") {
		t.Errorf("said %q", said())
	}
}

func TestAnAPIThatHasAnsweredIsNotTakenForAbsent(t *testing.T) {
	origin := rig.Start(t, rig.Olareg())
	s := &rig.Seeder{T: t, Store: origin.Repository("app")}
	first, second := s.Put(rig.Artifact{Name: "first"}), s.Put(rig.Artifact{Name: "second"})
	s.Put(rig.Artifact{Name: "signature", Subject: second})
	for _, status := range []int{0, 200, 400, 401, 404, 405, 501} {
		answer := rig.Answer(status, "text/html", "<html>")
		if status == 0 {
			status, answer = 404, rig.Refusal(http.StatusNotFound, "NAME_UNKNOWN", "")
		}
		ctx, repo, _ := reader(t, rig.Start(t, origin.Behind, rig.On("/referrers/", rig.First(1, answer))))
		if entries, err := repo.Referrers(ctx, second.Digest, ""); status != 404 && (len(entries) != 1 || err != nil) {
			t.Errorf("one %d at first: %v, %v", status, entries, err)
		}

		absent := digest.FromString("absent")
		ctx, repo, said := reader(t, rig.Start(t, origin.Behind, rig.On("/referrers/("+string(second.Digest+"|"+absent)+")", answer)))
		for _, subject := range []digest.Digest{first.Digest, absent, second.Digest} {
			_, err := repo.Referrers(ctx, subject, "")
			fails, warns := subject == second.Digest && status != 404, subject == second.Digest && status == 404
			if (err != nil) != fails || fault.NotFound.Matches(err) || strings.Contains(said(), string(subject)) != warns {
				t.Errorf("%d for %s: %v, %q", status, subject, err, said())
			}
		}
	}
}

func TestAListThatIsNotFoundBesideAManifestGetsAWarning(t *testing.T) {
	p := rig.Start(t, rig.Olareg(), rig.On("/tags/list", rig.Answer(http.StatusNotFound, "", "")))
	(&rig.Seeder{T: t, Store: p.Repository("app")}).Put(rig.Artifact{Name: "app", Tag: "v1"})
	ctx, repo, said := reader(t, p)
	_, err := repo.Resolve(ctx, "v1")
	rig.Must(t, err)
	if _, _, err := repo.QuickTags(ctx); err != nil || !strings.Contains(said(), "cannot be listed") {
		t.Errorf("%v, %q", err, said())
	}
}

func TestAnErrorWithStatus200IsNoAnswer(t *testing.T) {
	t.Parallel()
	p := rig.Start(t, rig.Olareg())
	m := (&rig.Seeder{T: t, Store: p.Repository("app")}).Put(rig.Artifact{Name: "app", Tag: "v1"})
	ctx, repo, _ := reader(t, p)
	gatewayError := rig.Answer(http.StatusOK, "application/json", `{"errors":[{"code":"UNAVAILABLE"}]}`)
	for name, read := range map[string]func() (int, error){
		"/manifests/v1": func() (int, error) { got, err := repo.Manifest(ctx, "v1"); return len(got.Layers), err },
		"/tags/list":    func() (int, error) { got, err := repo.Tags(ctx, ""); return len(got), err },
		"/referrers/":   func() (int, error) { got, err := repo.Referrers(ctx, m.Digest, ""); return len(got) + 1, err },
	} {
		p.SetHabits(rig.On(name, rig.First(1, gatewayError)))
		if count, err := read(); count != 1 || err != nil || p.Count(name) != 2 {
			t.Errorf("%s: %d entries after %d requests: %v", name, count, p.Count(name), err)
		}
	}

	p.SetHabits(rig.On("", rig.Answer(http.StatusOK, "text/html", "<html>Please log in")))
	writer := p.Repository("app")
	_, hasErr := writer.HasManifest(ctx, m.Digest)
	for i, err := range []error{hasErr, writer.PutManifest(ctx, m, ""), writer.DeleteManifest(ctx, m, store.Leave{})} {
		if err == nil || !strings.Contains(err.Error(), "web page") {
			t.Errorf("request %d: %v", i, err)
		}
	}

	// A blob may itself be a web page, so only its size tells.
	for content, uploads := range map[string]int{"<html>Please log in": 0, "another size": 1} {
		p.SetHabits(rig.On("^HEAD .*/blobs/", rig.Answer(http.StatusOK, "text/html", "<html>Please log in")))
		(&rig.Seeder{T: t, Store: p.Repository("app")}).Blob([]byte(content))
		if p.Count("^POST") != uploads {
			t.Errorf("%q: %d uploads", content, p.Count("^POST"))
		}
	}
}

func TestA404ForOneSubjectSaysNothingOfTheNext(t *testing.T) {
	origin := rig.Start(t, rig.Olareg())
	s := &rig.Seeder{T: t, Store: origin.Repository("app")}
	bare, signed := s.Put(rig.Artifact{Name: "bare"}), s.Put(rig.Artifact{Name: "signed"})
	s.Put(rig.Artifact{Name: "signature", Subject: signed})
	for code, answer := range map[string]rig.Handler{"a code": rig.Refusal(http.StatusNotFound, "NOT_FOUND", ""), "no code": rig.Answer(http.StatusNotFound, "", "")} {
		ctx, repo, _ := reader(t, rig.Start(t, origin.Behind, rig.On("/referrers/"+string(bare.Digest), answer)))
		for want, subject := range []digest.Digest{bare.Digest, signed.Digest} {
			if entries, err := repo.Referrers(ctx, subject, ""); len(entries) != want || err != nil {
				t.Errorf("%s: %d referrers, want %d: %v", code, len(entries), want, err)
			}
		}
	}
}
