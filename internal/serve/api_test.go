package serve

import (
	"context"
	"io/fs"
	"net/http"
	"net/http/httptest"
	"syscall"
	"testing"
)

type outOfFiles struct{ Source }

func (outOfFiles) Tags(context.Context, string) ([]string, error) {
	return nil, &fs.PathError{Op: "open", Path: "index.json", Err: syscall.EMFILE}
}

func TestAClientIsToldToWaitWhenFilesRunOut(t *testing.T) {
	var r Registry
	r.Add("app", outOfFiles{})
	got := httptest.NewRecorder()
	r.ServeHTTP(got, httptest.NewRequest(http.MethodGet, "/v2/app/tags/list", nil))
	if got.Code != http.StatusTooManyRequests || got.Header().Get("Retry-After") == "" {
		t.Error(got.Code, got.Header())
	}
}
