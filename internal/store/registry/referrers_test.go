package registry_test

import (
	"net/http"
	"sync/atomic"
	"testing"
	"time"

	"github.com/affix-oci/affix/internal/store"
	"github.com/affix-oci/affix/internal/store/registry"
	"github.com/affix-oci/affix/internal/store/registry/client"
	"github.com/affix-oci/affix/test/rig"
)

func TestAnEntryThatTheAPIDropsIsPutAgain(t *testing.T) {
	var puts atomic.Int64
	p := rig.Start(t, rig.Olareg(), rig.On("^GET .*/referrers/|^PUT .*/manifests/sha256:", func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		if r.Method == http.MethodPut {
			puts.Add(1)
		} else if puts.Load() < 3 {
			rig.Answer(http.StatusOK, "application/json", "{}")(w, r, next)
			return
		}
		next.ServeHTTP(w, r)
	}))
	seeder := &rig.Seeder{T: t, Store: p.Repository("app")}
	seeder.Put(rig.Artifact{Name: "sbom", Subject: seeder.Put(rig.Artifact{Name: "app", Tag: "v1"})})
	seeder.Commit()
	if puts.Load() != 3 {
		t.Fatalf("%d PUTs", puts.Load())
	}
}

func TestAnEntryThatTheAPIDropsAfterShowingItIsPutAgain(t *testing.T) {
	p := rig.Start(t, rig.Olareg())
	c := client.New(client.Connection{Registry: p.Host, PlainHTTP: true})
	seeder := &rig.Seeder{T: t, Store: registry.New(c, "app", registry.Options{Access: store.Create, ReferrersWait: time.Millisecond})}
	seeder.Put(rig.Artifact{Name: "sbom", Subject: seeder.Put(rig.Artifact{Name: "app", Tag: "v1"})})
	var looks atomic.Int64
	p.SetHabits(rig.On("^GET .*/referrers/", func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		if looks.Add(1) > 1 && p.Count("^PUT") == 0 {
			rig.Answer(http.StatusOK, "application/json", "{}")(w, r, next)
		} else {
			next.ServeHTTP(w, r)
		}
	}))
	seeder.Commit()
	if puts := p.Count("^PUT"); puts != 1 {
		t.Fatalf("%d PUTs in %d looks", puts, looks.Load())
	}
}

func TestWritesToTheTagAreConditionalAndCleanUpIsOptional(t *testing.T) {
	conditions := make(chan string, 10)
	p := rig.Start(t, rig.Permissive(false),
		rig.On("^DELETE", rig.Refusal(http.StatusInternalServerError, "UNKNOWN", "no")),
		rig.On("^GET .*/manifests/", rig.EditHeader(func(status int, h http.Header) int { h.Set("ETag", `"seen"`); return status })),
		rig.On("^PUT .*/manifests/sha256-", func(w http.ResponseWriter, r *http.Request, next http.Handler) {
			conditions <- r.Header.Get("If-None-Match") + r.Header.Get("If-Match")
			next.ServeHTTP(w, r)
		}))
	seeder := &rig.Seeder{T: t, Store: p.Repository("app")}
	subject := seeder.Put(rig.Artifact{Name: "app"})
	for _, want := range []string{"*", `"seen"`} {
		seeder.Put(rig.Artifact{Name: want, Subject: subject})
		seeder.Commit()
		if got := <-conditions; got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
	if p.Count("^DELETE") != 1 {
		t.Errorf("%d tries to delete the superseded index", p.Count("^DELETE"))
	}
}
