//go:build unix

package e2e

import (
	"crypto/tls"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/affix-oci/affix/test/rig"
)

const mib = 1 << 20

// atMost requires that a transfer moved no more than some multiple of its size.
func atMost(t *testing.T, what string, moved int64, factor float64, size int) {
	t.Helper()
	t.Logf("%s: %.2f times the size", what, float64(moved)/float64(size))
	if float64(moved) > factor*float64(size) {
		t.Fatalf("%s: %d bytes, more than %g times %d", what, moved, factor, size)
	}
}

// Each profile gets a plain round trip, chunks, and cuts in both directions.
func TestTransferProfiles(t *testing.T) {
	t.Parallel()
	const size = 17 * mib
	for name, profile := range rig.TransferProfiles {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			p, sh := profile.Start(t), newShell(t)
			app := p.Host + "/app"
			if name == "tokens-expire" {
				sh.affix("login", p.Host, "-u", rig.User, "-p", rig.Password)
			}
			sh.write("empty", nil)
			if strings.HasPrefix(name, "empty-blob") {
				sh.try("push", app+":empty", "empty").exits(5, "refuses blobs of zero bytes.*Hint: leave the empty file out")
				return
			}
			sh.affix("push", app+":empty", "empty")
			sh.files("small")
			tags := "a,b,c,d,e,f,g,h,i,j,k,l,m,n,o,p"
			sh.affix("push", app+":"+tags, "small")
			equal(t, "tags", sh.affix("repo", "tags", app, "--last", "empty"), strings.ReplaceAll(tags[10:], ",", "\n"))
			sh.affix("copy", app+":a", p.Host+"/copy:a")
			equal(t, "copied file", sh.affix("pull", p.Host+"/copy:a", "-o", "-"), "small")
			if strings.HasPrefix(name, "tags-") || strings.HasPrefix(name, "mount-") || strings.HasPrefix(name, "single-post") {
				return
			}

			for i, flags := range [][]string{nil, {"--chunk-size", "6MiB"}} {
				data := rig.Noise(byte(i), size)
				sh.write("large", data)
				p.SetHabits(profile.Habit(), rig.CutAfter(int64(size*(2-i)/3)))
				sh.affix(append([]string{"push", app + ":large", "large"}, flags...)...)
				p.SetHabits(profile.Habit(), rig.CutAfter(size/2))
				sh.affix("pull", app+":large", "-o", "out")
				sh.holds("out/large", data)
				atMost(t, "download", p.Down.Load(), 2.5, size)
			}
		})
	}
}

func TestCutTransfersContinue(t *testing.T) {
	t.Parallel()
	cutTransfersContinue(t, rig.Olareg(), 48*mib)
}

func cutTransfersContinue(t *testing.T, backend rig.Backend, size int) {
	p, sh, data := rig.Start(t, backend), newShell(t), rig.Noise(1, size)
	sh.write("large", data)
	p.SetHabits(rig.CutAfter(int64(size) * 9 / 10))
	sh.affix("push", p.Host+"/app:v1", "large")
	equal(t, "PATCH requests", p.Count("^PATCH"), 2)
	atMost(t, "cut upload", p.Up.Load(), 1.3, size)

	p.SetHabits(rig.CutAfter(int64(size) * 9 / 10))
	sh.affix("pull", p.Host+"/app:v1", "-o", "out")
	sh.holds("out/large", data)
	atMost(t, "cut download", p.Down.Load(), 1.3, size)

	p.SetHabits()
	sh.affix("pull", p.Host+"/app:v1", "-o", "out")
	equal(t, "downloads of a file that is right", p.Count("GET .*/blobs/"), 0)

	sh.affix("push", p.Host+"/app:again", "large")
	atMost(t, "upload of what is there", p.Up.Load(), 0.3, size)
	if p.Count("^POST") > 0 && p.Count("^DELETE .*/uploads/") == 0 {
		t.Fatal("the needless upload was not cancelled")
	}
}

// stopMidway runs affix, and sends it a signal when that many bytes of blobs have passed.
func stopMidway(sh *shell, p *rig.Proxy, after int64, signal os.Signal, args ...string) outcome {
	cmd := sh.command("affix", args...)
	reached := make(chan struct{})
	p.SetHabits(rig.AfterBytes(after, func(r *http.Request) bool {
		close(reached)
		select { // a server does not notice a closed upload until it reads
		case <-r.Context().Done():
		case <-time.After(time.Second):
		}
		return true
	}))
	// Slow enough that socket buffers hold little of what the proxy has counted.
	p.Rate.Store(8 * mib)
	defer p.Rate.Store(0)
	wait := sh.start(cmd)
	select {
	case <-reached:
	case <-time.After(hangLimit):
	}
	rig.Must(sh.t, cmd.Process.Signal(signal))
	return wait()
}

func TestDownloadContinuesInANewProcess(t *testing.T) {
	t.Parallel()
	const size = 40 * mib
	p, sh, data := rig.Start(t, rig.Olareg()), newShell(t), rig.Noise(2, size)
	sh.write("large", data)
	app := p.Host + "/app:v1"
	sh.affix("push", app, "large")
	for i, signal := range []os.Signal{os.Interrupt, syscall.SIGKILL} {
		out, layout := fmt.Sprint("out", i), fmt.Sprint("layout", i, ":v1")
		sh.write(out+"/large", []byte("old"))
		for _, args := range [][]string{{"pull", app, "-o", out}, {"copy", app, "--to-oci-layout", layout}} {
			got := stopMidway(sh, p, size*3/4, signal, args...)
			if signal == os.Interrupt {
				got.exits(130, "Interrupted")
			}
			if args[0] == "pull" {
				sh.holds(out+"/large", []byte("old"))
			}
			p.SetHabits()
			sh.affix(args...)
			atMost(t, "second run of "+args[0], p.Down.Load(), 0.7, size)
		}
		sh.holds(out+"/large", data)
		equal(t, "what is left", sh.exec("ls", "-A", out).ok(), "large")
		sh.affix("repo", "check", "--oci-layout", strings.TrimSuffix(layout, ":v1"))
	}
}

func TestInterruptedUploadIsCancelled(t *testing.T) {
	t.Parallel()
	p, sh := rig.Start(t, rig.Olareg()), newShell(t)
	sh.write("large", rig.Noise(3, 32*mib))
	stopMidway(sh, p, 2*mib, syscall.SIGTERM, "push", p.Host+"/app:v1", "large").exits(130, "")
	if p.Count("^DELETE .*/uploads/") == 0 {
		t.Fatal("the upload was not cancelled")
	}
	sh.try("resolve", p.Host+"/app:v1").exits(3, "")
}

func TestStalledTransfersAreRetried(t *testing.T) {
	t.Parallel()
	p, sh, data := rig.Start(t, rig.Olareg()), newShell(t), rig.Noise(4, 12*mib)
	sh.write("large", data)
	for _, args := range [][]string{{"push", p.Host + "/app:v1", "large"}, {"pull", p.Host + "/app:v1", "-o", "out"}} {
		// The transfer hangs until the client has given up and asked again.
		p.SetHabits(rig.AfterBytes(mib, func(*http.Request) bool {
			for before := p.Count("^GET"); p.Count("^GET") == before; {
				time.Sleep(20 * time.Millisecond)
			}
			return true
		}))
		sh.try(append(args, "--stall-timeout", "3s", "--concurrency", "1", "--debug")...).exits(0, "the connection stalled")
	}
	sh.holds("out/large", data)
}

func TestTokensAndSignedURLs(t *testing.T) {
	t.Parallel()
	p, sh, data := rig.Start(t, rig.Olareg()), newShell(t), rig.Noise(5, 12*mib)
	sh.write("large", data)
	app := p.Host + "/app:v1"
	p.SetHabits(rig.Tokens(3))
	sh.try("push", app, "large", "-u", rig.User, "-p", "wrong").exits(4, "wrong credentials")
	if tries := p.Count("/token"); tries > 2 { // one for each blob
		t.Fatalf("refused credentials were tried %d times", tries)
	}
	sh.affix("login", p.Host, "-u", rig.User, "-p", rig.Password)
	sh.affix("push", app, "large", "--chunk-size", "1MiB", "--concurrency", "1")
	equal(t, "uploads given up", p.Count("^DELETE"), 0)

	p.SetHabits(rig.Tokens(3), rig.SignedStorage(t, p, rig.CutAfter(mib)))
	got := sh.try("pull", app, "-o", "out", "--debug")
	got.ok()
	sh.holds("out/large", data)
	p.SetHabits(rig.Tokens(3), rig.SignedStorage(t, p, rig.On("", func(http.ResponseWriter, *http.Request, http.Handler) { panic(http.ErrAbortHandler) })))
	failed := sh.try("pull", app, "-o", "other", "--debug")
	failed.exits(1, "")
	if log := got.stderr + failed.stderr; strings.Contains(log, "secret-") {
		t.Fatalf("a token or signature is in the log:\n%s", log)
	}
}

func TestPoliteness(t *testing.T) {
	t.Parallel()
	p, sh := rig.Start(t, rig.Olareg()), newShell(t)
	var names []string
	for i := range 150 {
		names = append(names, fmt.Sprint("f", i))
	}
	sh.files(names...)
	push := func(repository string, flags ...string) {
		sh.affix(append(append([]string{"push", p.Host + "/" + repository + ":v1"}, names...), flags...)...)
	}
	delay := rig.Delay(10*time.Millisecond, 10*time.Millisecond)
	p.SetHabits(delay)
	push("capped", "--concurrency", "3")
	equal(t, "most requests at once", p.Peak(), 3)
	equal(t, "requests: two a blob, two forms, and a look at the tag", p.Count(""), 2*151+3)

	// A registry that takes four at a time is refused far less than it is asked.
	var active, refused atomic.Int64
	p.SetHabits(rig.On("", func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		if active.Add(1) > 4 {
			refused.Add(1)
			rig.Refuse(w, http.StatusServiceUnavailable, "UNAVAILABLE", "busy")
		} else {
			next.ServeHTTP(w, r)
		}
		active.Add(-1)
	}), delay)
	push("busy")
	if refused.Load() == 0 || refused.Load() > 200 {
		t.Fatalf("%d requests were refused", refused.Load())
	}

	// Longer than the few seconds at which other clients cut Retry-After short.
	p.SetHabits(rig.RetryAfter("^PUT ", 5))
	sh.try("push", p.Host+"/app:v1").exits(0, "waiting 5s as it asks")

	p.SetHabits()
	sh.affix("copy", p.Host+"/capped:v1", p.Host+"/mounted:v1")
	equal(t, "blobs read for a copy within the registry", p.Count("GET .*/blobs/"), 0)
}

func TestLargeCopyWithinOneSlot(t *testing.T) {
	t.Parallel()
	p, sh, data := rig.TransferProfiles["mount-denied"].Start(t), newShell(t), rig.Noise(6, 20*mib)
	sh.write("large", data)
	sh.affix("push", p.Host+"/app:v1", "large", "--concurrency", "1")
	sh.affix("copy", p.Host+"/app:v1", p.Host+"/copy:v1", "--concurrency", "1")
	sh.affix("pull", p.Host+"/copy:v1", "-o", "out", "--concurrency", "1")
	sh.holds("out/large", data)
}

func TestHTTPSProxy(t *testing.T) {
	t.Parallel()
	secure, sh := rig.StartTLS(t, rig.Olareg(), &tls.Config{}), newShell(t)
	// Every tunnel leads to the test registry, whatever it names.
	tunnel := rig.Start(t, rig.Olareg(), rig.On("^CONNECT", func(w http.ResponseWriter, _ *http.Request, _ http.Handler) {
		upstream, err := net.Dial("tcp", secure.Host)
		client, _, hijackErr := http.NewResponseController(w).Hijack()
		if err != nil || hijackErr != nil {
			t.Error(err, hijackErr)
			return
		}
		defer client.Close()
		_, _ = io.WriteString(client, "HTTP/1.1 200 OK\r\n\r\n")
		go func() {
			_, _ = io.Copy(upstream, client)
			_ = upstream.Close()
		}()
		_, _ = io.Copy(client, upstream)
	}))
	sh.write("ca.crt", secure.CA)
	sh.env = append(sh.env, "HTTPS_PROXY=http://"+tunnel.Host)
	// Should the proxy be passed over, the rule keeps the request on this machine.
	sh.affix("push", "example.com/app:v1", "--ca-file", "ca.crt", "--resolve", "example.com:443:127.0.0.1:1")
	equal(t, "manifests through the tunnel", secure.Count(`PUT .*image\.manifest`), 1)
}

func TestClientCertificateAndHeaders(t *testing.T) {
	t.Parallel()
	p := rig.StartTLS(t, rig.Olareg(), &tls.Config{ClientAuth: tls.RequireAnyClientCert},
		rig.On("", func(w http.ResponseWriter, r *http.Request, next http.Handler) {
			if r.Header.Get("X-Team") != "a: b" {
				rig.Refuse(w, http.StatusForbidden, "DENIED", "no team")
				return
			}
			next.ServeHTTP(w, r)
		}))
	sh := newShell(t)
	cert, key := rig.ClientCertificate(t)
	sh.write("client.crt", cert)
	sh.write("client.key", key)
	push := []string{"push", p.Host + "/app:v1", "--insecure"}
	sh.try(push...).exits(1, "")
	push = append(push, "--cert-file", "client.crt", "--key-file", "client.key")
	sh.try(push...).exits(4, "no team")
	sh.affix(append(push, "-H", "X-Team: a: b")...)
}
