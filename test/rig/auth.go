package rig

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"time"

	"github.com/olareg/olareg/config"
	"golang.org/x/crypto/bcrypt"
)

// IdentityToken is the refresh token that Tokens accepts.
const IdentityToken = "refresh-me"

func loginFile(t T) string {
	hash, err := bcrypt.GenerateFromPassword([]byte(Password), bcrypt.MinCost)
	Must(t, err)
	file := filepath.Join(t.TempDir(), "auth.yaml")
	Must(t, os.WriteFile(file, fmt.Appendf(nil, `users: {%s: {cred: %q}}
acls: [{repo: "*", access: ["*"], members: [%s]}]
`, User, hash, User), 0o600))
	return file
}

// BasicAuth makes olareg ask for User and Password on each request.
func BasicAuth(t T, cfg *config.Config) { cfg.Auth = config.NewAuthBasicFile(loginFile(t)) }

// TokenAuth makes olareg hand out bearer tokens for User and Password.
func TokenAuth(t T, cfg *config.Config) {
	cfg.Auth = config.NewAuthTokenOpaque(loginFile(t))
	// olareg names its token service by path alone, and clients need a URL.
	inner := cfg.Auth.Handler
	cfg.Auth.Handler = func(repo string, access config.AuthAccess, next http.Handler) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			inner(repo, access, next).ServeHTTP(onHeader(w, func(status int, h http.Header) int {
				if challenge := h.Get("WWW-Authenticate"); challenge != "" {
					h.Set("WWW-Authenticate", strings.Replace(challenge, `"/token"`, `"`+origin(r)+`/token"`, 1))
				}
				return status
			}), r)
		})
	}
}

func origin(r *http.Request) string {
	if r.TLS != nil {
		return "https://" + r.Host
	}
	return "http://" + r.Host
}

// Tokens puts bearer auth in front of any registry. A token expires after that many requests.
func Tokens(uses int) Habit {
	return func(next http.Handler) http.Handler {
		var mu sync.Mutex
		left := map[string]int{}
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			mu.Lock()
			if r.URL.Path == "/token" {
				defer mu.Unlock()
				if user, password, _ := r.BasicAuth(); (user != User || password != Password) && r.PostFormValue("refresh_token") != IdentityToken {
					Refuse(w, http.StatusUnauthorized, "UNAUTHORIZED", "wrong credentials")
					return
				}
				token := "secret-" + rand.Text()
				left["Bearer "+token] = uses
				fmt.Fprintf(w, `{"access_token":%q}`, token)
				return
			}
			left[r.Header.Get("Authorization")]--
			valid := left[r.Header.Get("Authorization")] >= 0
			mu.Unlock()
			if valid {
				next.ServeHTTP(w, r)
				return
			}
			w.Header().Set("WWW-Authenticate", `Bearer realm="`+origin(r)+`/token",service="rig"`)
			Refuse(w, http.StatusUnauthorized, "UNAUTHORIZED", "the token is missing or has expired")
		})
	}
}

// ClientCertificate returns a self-signed certificate and its key, as PEM. A server on 127.0.0.1 can use it too.
func ClientCertificate(t T) (cert, key []byte) {
	public, private, err := ed25519.GenerateKey(nil)
	Must(t, err)
	template := &x509.Certificate{NotAfter: time.Now().Add(time.Hour), IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)}}
	cert, err = x509.CreateCertificate(rand.Reader, template, template, public, private)
	Must(t, err)
	key, err = x509.MarshalPKCS8PrivateKey(private)
	Must(t, err)
	return pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: cert}), pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key})
}
