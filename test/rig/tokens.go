package rig

import (
	"crypto/rand"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"sync"
)

// tokenService hands out tokens that are good for the scopes asked for, as Docker's token spec has it.
type tokenService struct {
	grants sync.Map // from a token to its "repository:name:action" scopes
}

func (s *tokenService) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	user, password, named := r.BasicAuth()
	if r.PostFormValue("grant_type") == "password" {
		user, password, named = r.PostFormValue("username"), r.PostFormValue("password"), true
	}
	known := user == User && password == Password || r.PostFormValue("refresh_token") == IdentityToken
	if !known && (named || r.Method == http.MethodPost) {
		Refuse(w, http.StatusUnauthorized, "UNAUTHORIZED", "wrong credentials")
		return
	}
	var granted []string
	for scope := range strings.FieldsSeq(strings.Join(r.Form["scope"], " ")) {
		for _, single := range singleScopes(scope) {
			if known || strings.HasSuffix(single, ":pull") {
				granted = append(granted, single)
			}
		}
	}
	token := "secret-" + rand.Text()
	s.grants.Store("Bearer "+token, granted)
	w.Header().Set("Content-Type", "application/json")
	fmt.Fprintf(w, `{"token":%q,"access_token":%[1]q,"expires_in":300}`, token)
}

func singleScopes(scope string) (singles []string) {
	at := strings.LastIndexByte(scope, ':') + 1
	for action := range strings.SplitSeq(scope[at:], ",") {
		singles = append(singles, scope[:at]+action)
	}
	return singles
}

// scopesFor is what a request needs, as distribution sees it.
func scopesFor(r *http.Request) []string {
	switch {
	case r.URL.Path == "/v2/_catalog":
		return []string{"registry:catalog:*"}
	case !repositoryPattern.MatchString(r.URL.Path):
		return nil
	}
	repository := "repository:" + repositoryOf(r)
	switch from := r.URL.Query().Get("from"); {
	case from != "":
		return []string{repository + ":pull,push", "repository:" + from + ":pull"}
	case r.Method == http.MethodGet, r.Method == http.MethodHead:
		return []string{repository + ":pull"}
	case r.Method == http.MethodDelete && !strings.Contains(r.URL.Path, anyUpload):
		return []string{repository + ":delete"}
	}
	return []string{repository + ":pull,push"}
}

// guard challenges each request whose token lacks a scope.
func (s *tokenService) guard(realm string) Habit {
	return On("", func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		grant, valid := s.grants.Load(r.Header.Get("Authorization"))
		granted, _ := grant.([]string)
		needed, enough := scopesFor(r), valid
		for _, scope := range needed {
			for _, single := range singleScopes(scope) {
				enough = enough && slices.Contains(granted, single)
			}
		}
		if enough {
			r.Header.Set("X-Forwarded-Proto", "https")
			next.ServeHTTP(w, r)
			return
		}
		challenge := fmt.Sprintf(`Bearer realm=%q,service="rig"`, realm)
		if len(needed) > 0 {
			challenge += fmt.Sprintf(",scope=%q", strings.Join(needed, " "))
		}
		if valid {
			challenge += `,error="insufficient_scope"`
		}
		w.Header().Set("WWW-Authenticate", challenge)
		w.Header().Set("Docker-Distribution-Api-Version", "registry/2.0")
		Refuse(w, http.StatusUnauthorized, "UNAUTHORIZED", "authentication required")
	})
}
