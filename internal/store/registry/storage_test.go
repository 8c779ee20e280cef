package registry_test

import (
	"net/http"
	"os"
	"path/filepath"
	"testing"
	"testing/iotest"

	"github.com/affix-oci/affix/internal/download"
	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/store"
	"github.com/affix-oci/affix/test/rig"
)

func TestStorageThatRefusesALinkOrARange(t *testing.T) {
	origin := rig.Start(t, rig.Olareg())
	seeder := &rig.Seeder{T: t, Store: origin.Repository("app")}
	small, large := seeder.Blob([]byte("small")), seeder.Blob(rig.Noise(1, 9<<20))
	denied := rig.Answer(http.StatusForbidden, "application/xml", "<Error><Code>AccessDenied</Code></Error>")
	noRanges := func(refuse rig.Handler) rig.Handler {
		return func(w http.ResponseWriter, r *http.Request, next http.Handler) {
			if r.Header.Get("Range") != "" || r.Method == http.MethodHead {
				refuse(w, r, next)
			} else {
				next.ServeHTTP(w, r)
			}
		}
	}
	storages := map[string]func() rig.Handler{
		"a link has expired": func() rig.Handler { return rig.First(1, denied) },
		"403 for a range":    func() rig.Handler { return noRanges(denied) },
		"405 for a range":    func() rig.Handler { return noRanges(rig.Answer(http.StatusMethodNotAllowed, "", "")) },
		"all is denied":      func() rig.Handler { return denied },
	}
	reads := map[string]func(*testing.T, store.BlobReader) error{
		"a small blob": func(t *testing.T, s store.BlobReader) error {
			_, err := store.BlobIn(s, small).Bytes(t.Context(), small.Size)
			return err
		},
		"its size": func(t *testing.T, s store.BlobReader) error {
			return s.(store.BlobChecker).CheckBlob(t.Context(), small)
		},
		"the rest after a cut": func(t *testing.T, s store.BlobReader) error {
			r, err := s.ReadBlob(t.Context(), small, 2, small.Size)
			if err != nil {
				return err
			}
			defer r.Close()
			return iotest.TestReader(r, []byte("all"))
		},
		"to a file": func(t *testing.T, s store.BlobReader) error {
			f, err := os.Create(filepath.Join(t.TempDir(), "blob"))
			rig.Must(t, err)
			defer f.Close()
			return download.ToFile(t.Context(), store.BlobIn(s, large), f)
		},
	}
	for storage, answer := range storages {
		for name, read := range reads {
			t.Run(storage+"/"+name, func(t *testing.T) {
				t.Parallel()
				front := rig.Start(t, rig.Olareg())
				behind := rig.Start(t, origin.Behind, rig.On("", answer()))
				front.SetHabits(rig.On("/blobs/", func(w http.ResponseWriter, r *http.Request, _ http.Handler) {
					http.Redirect(w, r, "http://"+behind.Host+r.URL.Path, http.StatusTemporaryRedirect)
				}))
				err := read(t, front.Repository("app"))
				if lasting := storage == "all is denied"; lasting && !fault.Unauthorized.Matches(err) || !lasting && err != nil {
					t.Error(err)
				}
			})
		}
	}
}
