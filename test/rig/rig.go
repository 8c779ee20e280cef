// Package rig runs real registries on 127.0.0.1 for tests and benchmarks,
// behind a proxy that measures traffic and adds faults and habits.
package rig

import (
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httputil"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"time"

	ggcr "github.com/google/go-containerregistry/pkg/registry"
	"github.com/olareg/olareg"
	"github.com/olareg/olareg/config"
)

// T is the part of testing.TB that a rig needs.
type T interface {
	Helper()
	Cleanup(func())
	TempDir() string
	Fatal(args ...any)
}

// Must stops the test if err is set.
func Must(t T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Backend starts a registry and returns the handler that leads to it.
type Backend func(t T) http.Handler

// The login that the registries with authentication accept.
const (
	User     = "ci"
	Password = "open sésame:1"
)

// Olareg is olareg with the referrers API, adjusted by the given functions.
func Olareg(adjust ...func(T, *config.Config)) Backend {
	return func(t T) http.Handler {
		cfg := config.Config{}
		cfg.Storage.StoreType = config.StoreMem
		cfg.Storage.GC.Frequency = -1
		cfg.API.DeleteEnabled, cfg.API.Blob.DeleteEnabled = new(true), new(true)
		for _, change := range adjust {
			change(t, &cfg)
		}
		server := olareg.New(cfg)
		t.Cleanup(func() { _ = server.Close() })
		return server
	}
}

// InTurn lets one manifest write at a time reach a backend. olareg drops entries
// when referrers of one subject arrive together, and other clients do not notice.
func InTurn(backend Backend) Backend {
	return func(t T) http.Handler {
		var turn sync.Mutex
		return On("^(PUT|DELETE) .*/manifests/", func(w http.ResponseWriter, r *http.Request, next http.Handler) {
			turn.Lock()
			defer turn.Unlock()
			next.ServeHTTP(w, r)
		})(backend(t))
	}
}

// NoAPI turns the referrers API off.
func NoAPI(_ T, cfg *config.Config) { cfg.API.Referrer.Enabled = new(false) }

// SmallPages makes the referrers API page after a few entries.
func SmallPages(_ T, cfg *config.Config) { cfg.API.Referrer.Limit = 1000 }

// OnDisk keeps the content in dir, each repository as an image layout.
func OnDisk(dir string) func(T, *config.Config) {
	return func(_ T, cfg *config.Config) { cfg.Storage.StoreType, cfg.Storage.RootDir = config.StoreDir, dir }
}

// Permissive is a registry that takes any manifest, artifact manifests included.
func Permissive(referrersAPI bool) Backend {
	return func(T) http.Handler {
		return ggcr.New(ggcr.Logger(log.New(io.Discard, "", 0)), ggcr.WithReferrersSupport(referrersAPI))
	}
}

// Distribution2 is distribution 2.8, which must be on the PATH as docker-registry.
func Distribution2(t T) http.Handler { return distribution(t, "docker-registry") }

// Distribution3 is distribution 3, which must be on the PATH as registry.
func Distribution3(t T) http.Handler { return distribution(t, "registry") }

// BareDistribution3 is Distribution3 with no proxy before it. It returns the host.
func BareDistribution3(t T) string { return run(t, "registry", distributionConfig) }

func distribution(t T, binary string) http.Handler { return serve(t, binary, distributionConfig) }

func distributionConfig(dir string, address *net.TCPAddr) string {
	return fmt.Sprintf(`version: 0.1
log: {level: error, accesslog: {disabled: true}}
storage: {filesystem: {rootdirectory: %q}, delete: {enabled: true}}
http: {addr: %q, secret: test}
`, dir, address)
}

// Zot is zot without extensions, which must be on the PATH as zot.
func Zot(t T) http.Handler {
	return serve(t, "zot", func(dir string, address *net.TCPAddr) string {
		return fmt.Sprintf(`log: {level: error}
storage: {rootDirectory: %q, gc: false}
http: {address: %q, port: "%d"}
`, dir, address.IP, address.Port)
	})
}

// configuration returns the YAML that makes a registry keep its data in dir and listen on address.
type configuration func(dir string, address *net.TCPAddr) string

// serve runs a registry that is a program of its own.
func serve(t T, binary string, configure configuration) http.Handler {
	return reverseProxy(t, run(t, binary, configure))
}

func run(t T, binary string, configure configuration) (address string) {
	t.Helper()
	// The port is free when picked, but another test may take it first.
	for range 5 {
		if address, ok := startProgram(t, binary, configure); ok {
			return address
		}
	}
	t.Fatal(binary, " did not start")
	return ""
}

func startProgram(t T, binary string, configure configuration) (address string, ok bool) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	Must(t, err)
	address = listener.Addr().String()
	Must(t, listener.Close())
	dir := t.TempDir()
	file := filepath.Join(dir, "config.yml")
	Must(t, os.WriteFile(file, []byte(configure(filepath.Join(dir, "data"), listener.Addr().(*net.TCPAddr))), 0o600))
	cmd := exec.Command(binary, "serve", file)
	cmd.Env = []string{"OTEL_TRACES_EXPORTER=none"}
	Must(t, cmd.Start())
	exited := make(chan struct{})
	go func() {
		_ = cmd.Wait()
		close(exited)
	}()
	t.Cleanup(func() {
		_ = cmd.Process.Kill()
		<-exited
	})
	for range 3000 {
		select {
		case <-exited:
			return "", false
		case <-time.After(10 * time.Millisecond):
		}
		if resp, err := http.Get("http://" + address + "/v2/"); err == nil {
			_ = resp.Body.Close()
			return address, resp.Header.Get("Docker-Distribution-Api-Version") != ""
		}
	}
	return "", false
}

func reverseProxy(t T, address string) http.Handler {
	proxy := httputil.NewSingleHostReverseProxy(&url.URL{Scheme: "http", Host: address})
	transport := &http.Transport{MaxIdleConnsPerHost: 256, DisableCompression: true, ExpectContinueTimeout: time.Second}
	t.Cleanup(transport.CloseIdleConnections)
	proxy.Transport, proxy.ErrorLog = transport, log.New(io.Discard, "", 0)
	return proxy
}
