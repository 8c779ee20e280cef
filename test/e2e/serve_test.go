//go:build unix

package e2e

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"

	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/affix-oci/affix/internal/attachment"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/test/rig"
)

// server is a running affix serve.
type server struct {
	*shell
	host   string
	cmd    *exec.Cmd
	stderr bytes.Buffer
}

// serve returns once the server is ready.
func (sh *shell) serve(args ...string) *server {
	sh.t.Helper()
	s := &server{shell: sh, cmd: sh.command("affix", append([]string{"serve", "--addr", "127.0.0.1:0"}, args...)...)}
	s.cmd.Stderr = &s.stderr
	stdout, err := s.cmd.StdoutPipe()
	rig.Must(sh.t, errors.Join(err, s.cmd.Start()))
	sh.t.Cleanup(func() { _, _ = s.cmd.Process.Kill(), s.cmd.Wait() })
	for lines := bufio.NewScanner(stdout); lines.Scan(); {
		if url, isReady := strings.CutPrefix(lines.Text(), "Serving on "); isReady {
			_, s.host, _ = strings.Cut(url, "://")
			return s
		}
	}
	sh.t.Fatalf("%v: %s", s.cmd.Wait(), &s.stderr)
	return nil
}

func (s *server) stop() outcome {
	rig.Must(s.t, s.cmd.Process.Signal(syscall.SIGTERM))
	return s.wait()
}

func (s *server) wait() outcome {
	_ = s.cmd.Wait() // the outcome has the code
	return outcome{s.t, "affix serve", "", s.stderr.String(), s.cmd.ProcessState.ExitCode()}
}

type answer struct {
	status int
	header http.Header
	body   string
}

// ask sends a request such as "GET /v2/", with headers as pairs of a name and a value.
func (s *server) ask(request string, headers ...string) answer {
	s.t.Helper()
	method, path, _ := strings.Cut(request, " ")
	req, err := http.NewRequest(method, "http://"+s.host+path, nil)
	rig.Must(s.t, err)
	for i := 0; i < len(headers); i += 2 {
		req.Header.Set(headers[i], headers[i+1])
	}
	resp, err := http.DefaultClient.Do(req)
	rig.Must(s.t, err)
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	rig.Must(s.t, err)
	return answer{resp.StatusCode, resp.Header, string(body)}
}

func (s *server) refuses(request string, status int, code string, headers ...string) {
	s.t.Helper()
	got := s.ask(request, headers...)
	equal(s.t, request, got.status, status)
	equal(s.t, request, decode[struct{ Errors []struct{ Code string } }](s.t, got.body).Errors[0].Code, code)
}

// inBundle makes desc an entry of a bundle. name is a repository, with a tag unless the entry has none.
func inBundle(desc oci.Descriptor, name string) oci.Descriptor {
	repository, _, hasTag := strings.Cut(name, ":")
	if !hasTag {
		return annotated(desc, "io.github.affix-oci.repository", repository)
	}
	return annotated(desc, "io.github.affix-oci.repository", repository, refName, name, wholeName, name)
}

func TestServeSpeaksTheDistributionAPI(t *testing.T) {
	t.Parallel()
	l := savedLayout{newShell(t), "site"}
	web, db, other := l.manifest("0123456789", nil), l.manifest("db", nil), l.manifest("another db", nil)
	signature := l.manifest("signature", &web)
	l.list(inBundle(web, "a.example/team/web:v1"), inBundle(web, "a.example/team/web:v2"), inBundle(web, "a.example/team/web:v3"), inBundle(signature, "a.example/team/web"),
		inBundle(web, "a.example/unsigned:v1"), inBundle(db, "a.example/db:15"), inBundle(other, "docker.io/library/db:15"), inBundle(other, "b.example/db:15"))
	l.sh.exec("tar", "-cf", "site.tar", "-C", "site", ".").ok()
	plain := savedLayout{l.sh, "plain"}
	plain.list(plain.manifest("db", nil, refName, "v1"))
	s := l.sh.serve("site.tar", "plain", "c.example/named=plain")

	for path, want := range map[string]oci.Descriptor{
		"team/web/manifests/v1": web, "a.example/team/web/manifests/v1": web, "team/web/manifests/" + string(signature.Digest): signature,
		"plain/manifests/v1": db, "named/manifests/v1?ns=c.example": db,
		"db/manifests/15?ns=a.example": db, "db/manifests/15?ns=b.example": other, "b.example/db/manifests/15": other, "library/db/manifests/15?ns=registry-1.docker.io": other,
	} {
		got, head := s.ask("GET /v2/"+path), s.ask("HEAD /v2/"+path).header
		equal(t, path, layerOf(got.body), string(want.Digest))
		equal(t, path, head.Get("Content-Type")+head.Get("Docker-Content-Digest")+head.Get("Content-Length"), fmt.Sprint(want.MediaType, want.Digest, want.Size))
	}
	s.refuses("GET /v2/db/manifests/15", 404, "NAME_UNKNOWN")
	s.refuses("GET /v2/team/web/manifests/v1?ns=b.example", 404, "NAME_UNKNOWN")
	s.refuses("GET /v2/plain/manifests/v1?ns=a.example", 404, "NAME_UNKNOWN")
	s.refuses("GET /v2/team/web/manifests/v9", 404, "MANIFEST_UNKNOWN")
	s.refuses("GET /v2/team/web/referrers/sha256:abc", 400, "DIGEST_INVALID")
	for _, write := range []string{"PUT /v2/team/web/manifests/v1", "DELETE /v2/team/web/manifests/v1", "POST /v2/new/blobs/uploads/", "PATCH /v2/new/blobs/uploads/1"} {
		s.refuses(write, 405, "UNSUPPORTED")
	}

	l.sh.exec("sh", "-c", "head -c 100000 /dev/zero >zeros && mv zeros site.tar").ok() // the file that was opened is served on
	blob := "GET /v2/team/web/blobs/" + layerOf("0123456789")
	for span, want := range map[string]string{"": "200 0123456789", "bytes=2-4": "206 234", "bytes=7-": "206 789", "bytes=-2": "206 89", "bytes=0-1,4-5": "200 0123456789"} {
		got := s.ask(blob, "Range", span)
		equal(t, span, fmt.Sprint(got.status, " ", got.body), want)
	}
	s.refuses(blob, 416, "SIZE_INVALID", "Range", "bytes=10-")

	// Nothing shows under a repository that does not have it.
	s.refuses("GET /v2/team/web/blobs/"+layerOf("db"), 404, "BLOB_UNKNOWN")
	s.refuses("GET /v2/unsigned/blobs/"+layerOf("signature"), 404, "BLOB_UNKNOWN")
	s.refuses("GET /v2/unsigned/manifests/"+string(signature.Digest), 404, "MANIFEST_UNKNOWN")
	for query, want := range map[string]int{"team/web/referrers/@": 1, "unsigned/referrers/@": 0, "team/web/referrers/@?artifactType=a/b": 0,
		"team/web/referrers/@?artifactType=application/vnd.dev.sigstore.bundle.v0.3+json": 1} {
		got := s.ask("GET /v2/" + strings.Replace(query, "@", string(web.Digest), 1))
		listed := decode[ocispec.Index](t, got.body).Manifests
		equal(t, query, fmt.Sprint(len(listed), listed != nil, got.header.Get("OCI-Filters-Applied") != ""), fmt.Sprint(want, true, strings.Contains(query, "?")))
	}

	for path, want := range map[string]string{
		"_catalog":                            `{"repositories":["a.example/db","b.example/db","library/db","named","plain","team/web","unsigned"]}`,
		"_catalog?n=1&last=plain":             `{"repositories":["team/web"]}</v2/_catalog?last=team%2Fweb&n=1>; rel="next"`,
		"team/web/tags/list?n=2&ns=a.example": `{"name":"team/web","tags":["v1","v2"]}</v2/team/web/tags/list?last=v2&n=2&ns=a.example>; rel="next"`,
		"team/web/tags/list?n=1&last=v2":      `{"name":"team/web","tags":["v3"]}`,
		"team/web/tags/list?n=0":              `{"name":"team/web","tags":[]}`,
	} {
		got := s.ask("GET /v2/" + path)
		equal(t, path, got.body+got.header.Get("Link"), want)
	}
	s.stop().exits(0, `a.example/db is not the only db`)
}

func TestServeSendsLargeRangesFromEachKindOfFile(t *testing.T) {
	t.Parallel()
	sh, content := newShell(t), string(rig.Noise(4, 2*mib+7))
	sh.write("large", []byte(content))
	sh.affix("push", "--oci-layout", "directory:v1", "large")
	sh.exec("sh", "-c", "tar -cf plain.tar -C directory . && tar -czf packed.tgz -C directory .").ok()
	s := sh.serve("directory", "plain.tar", "packed.tgz")
	for _, name := range []string{"directory", "plain", "packed"} {
		for span, want := range map[string]string{"": content, "bytes=1000-1600000": content[1000:1600001], "bytes=-600000": content[len(content)-600000:]} {
			equal(t, name+" "+span, layerOf(s.ask("GET /v2/"+name+"/blobs/"+layerOf(content), "Range", span).body), layerOf(want))
		}
	}
}

func TestServePagesALongListOfReferrers(t *testing.T) {
	t.Parallel()
	sh := newShell(t)
	sh.files("app")
	sh.affix("push", "--oci-layout", "app.d:v1", "app")
	var attached []string
	for i := range 3 {
		sh.write("notes.json", fmt.Appendf(nil, `{"$manifest":{"note":"%d%s"}}`, i, strings.Repeat("x", 1500_000)))
		attached = append(attached, sh.digest("attach", "--oci-layout", "app.d:v1", "--artifact-type", "a/note", "--annotation-file", "notes.json"))
	}
	s := sh.serve("app.d")
	first := s.ask("GET /v2/app.d/referrers/" + sh.affix("resolve", s.host+"/app.d:v1"))
	equal(t, "the first page", len(decode[ocispec.Index](t, first.body).Manifests), 2)
	sameSet(t, "all pages", sh.discover(s.host+"/app.d:v1").digests(), attached...)
}

func TestServeABaseWithItsDeltas(t *testing.T) {
	t.Parallel()
	sh, host := newShell(t), rig.Start(t, rig.Olareg()).Host
	sh.files("shared", "old", "new", "sbom", "signature")
	old := sh.digest("push", host+"/web:v1,latest", "shared", "old")
	sh.affix("push", host+"/web:"+strings.Replace(old, ":", "-", 1)+".sig", "signature")
	sh.affix("backup", "--include-referrers", "--full-reference", host+"/web", "-o", "april.tar.zst")
	sh.affix("push", host+"/web:latest", "shared", "new")
	sh.affix("attach", host+"/web:v1", "--artifact-type", rig.SBOM, "sbom")
	sh.affix("backup", "--include-referrers", host+"/web", "--base", "april.tar.zst", "-o", "may.tar")
	sh.affix("push", host+"/job:v1", "shared", "new")
	sh.affix("backup", host+"/job", "--base", "may.tar", "-o", "june.tar")

	serve := func(files ...string) outcome {
		return sh.try(append([]string{"serve", "--addr", "127.0.0.1:0"}, files...)...)
	}
	serve("may.tar").exits(3, "name its base april.tar.zst")
	serve("may.tar", "april.tar.zst").exits(2, "must come before it")
	serve("april.tar.zst", "june.tar").exits(3, "name its base may.tar")
	serve("one=april.tar.zst", "Two=may.tar").exits(2, `"Two" is no name`)

	s := sh.serve("april.tar.zst", "may.tar", "june.tar")
	sh.affix("sync", s.host+"/*", "--to-oci-layout", "copy/*")
	for _, repository := range []string{"web", "job"} {
		sh.affix("sync", host+"/"+repository, "--to-oci-layout", "copy/"+repository, "--check")
		sh.affix("repo", "check", "--oci-layout", "copy/"+repository)
	}
	s.refuses("GET /v2/job/blobs/"+layerOf("old"), 404, "BLOB_UNKNOWN")
	s.stop().exits(0, "^$")
}

func TestServeJoinsTheSignaturesOfAllFiles(t *testing.T) {
	t.Parallel()
	sh := newShell(t)
	var tags []string
	for _, name := range []string{"earlier", "later"} {
		l := savedLayout{sh, name}
		image := l.manifest("image", nil, refName, "v1")
		tags = attachment.CosignTags(image.Digest)
		l.list(image, l.manifest(name, nil, refName, tags[0]), l.manifest(name, nil, refName, tags[2]))
	}
	s := sh.serve("app=earlier", "app=later")
	sh.affix("copy", "-r", s.host+"/app:v1", "--to-oci-layout", "copy:v1")
	for tag, want := range map[string][]string{tags[0]: {layerOf("earlier"), layerOf("later")}, tags[2]: {layerOf("later")}} {
		var layers []string
		for _, layer := range decode[ocispec.Manifest](t, sh.affix("manifest", "fetch", "--oci-layout", "copy:"+tag)).Layers {
			layers = append(layers, string(layer.Digest))
		}
		sameSet(t, tag, layers, want...)
	}
}

func TestServeNamesWhatItCannotServeByTag(t *testing.T) {
	t.Parallel()
	l := savedLayout{newShell(t), "saved"}
	l.list(l.manifest("one", nil, wholeName, "r.example/app:v1"), l.manifest("two", nil, wholeName, "r.example/app:v1"), l.manifest("stray", nil, refName, "stable"))
	l.sh.serve("saved").stop().exits(0, "no repository in its name: stable.*served only by digest: v1@")
}

func TestServeHidesNoDamage(t *testing.T) {
	t.Parallel()
	sh := newShell(t)
	earlier, later := savedLayout{sh, "earlier"}, savedLayout{sh, "later"}
	earlier.list(earlier.manifest("old", nil, refName, "lost"))
	image, damaged, lost := later.manifest("image", nil, refName, "v1"), later.manifest("damaged", nil, refName, "damaged"), later.manifest("new", nil, refName, "lost")
	signature := later.manifest("signature", &image)
	later.list(image, damaged, lost, signature)
	for _, desc := range []oci.Descriptor{damaged, signature} {
		file := "later/blobs/sha256/" + desc.Digest.Encoded()
		sh.write(file, []byte(readText(t, sh.path(file))+" "))
	}
	rig.Must(t, os.Remove(sh.path("later/blobs/sha256/"+lost.Digest.Encoded())))
	sh.write("later/blobs/sha256/"+strings.TrimPrefix(layerOf("image"), "sha256:"), []byte("cut"))

	s := sh.serve("app=earlier", "app=later")
	for _, path := range []string{"manifests/damaged", "manifests/" + string(damaged.Digest), "manifests/lost", "referrers/" + string(image.Digest), "blobs/" + layerOf("image")} {
		s.refuses("GET /v2/app/"+path, 500, "UNKNOWN")
	}
	equal(t, "a sound manifest", s.ask("GET /v2/app/manifests/v1").status, 200)
	s.stop().exits(0, "digest mismatch.*is missing.*size mismatch")
}

func TestServeWithTLSAndClientCertificates(t *testing.T) {
	t.Parallel()
	sh := newShell(t)
	for _, name := range []string{"server", "client", "stranger"} {
		cert, key := rig.ClientCertificate(t)
		sh.write(name+".crt", cert)
		sh.write(name+".key", key)
	}
	image := sh.digest("push", "--oci-layout", "My App:v1")
	sh.try("serve", "My App", "--client-ca", "client.crt").exits(2, "needs both --tls-cert and --tls-key")
	sh.try("serve", "My App", "--client-ca", "").exits(2, "--client-ca is empty")
	sh.try("serve", "My App", "--addr", "").exits(2, "must be HOST:PORT")

	s := sh.serve("My App", "--tls-cert", "server.crt", "--tls-key", "server.key", "--client-ca", "client.crt", "--debug")
	sh.try("serve", "My App", "--addr", s.host).exits(1, "choose one with --addr")
	resolve := []string{"resolve", s.host + "/my-app:v1", "--plain-http=false", "--ca-file", "server.crt"}
	equal(t, "with a certificate", sh.affix(append(resolve, "--cert-file", "client.crt", "--key-file", "client.key")...), image)
	// What the client sees depends on when the refusal reaches it, so the server has to tell why.
	sh.try(resolve...).exits(1, "HEAD https://"+s.host)
	sh.try(append(resolve, "--cert-file", "stranger.crt", "--key-file", "stranger.key")...).exits(1, "HEAD https://"+s.host)
	s.stop().exits(0, "didn't provide a certificate.*failed to verify certificate")
}

func TestServeDropsStalledClientsAndFinishesTheOthers(t *testing.T) {
	t.Parallel()
	sh, content := newShell(t), strings.Repeat("x", 32*mib) // more than the sockets hold
	sh.write("large", []byte(content))
	sh.affix("push", "--oci-layout", "app:v1", "large")
	download := func(s *server) io.ReadCloser {
		resp, err := http.Get("http://" + s.host + "/v2/app/blobs/" + layerOf(content))
		rig.Must(t, err)
		t.Cleanup(func() { _ = resp.Body.Close() })
		return resp.Body
	}

	s := sh.serve("app", "--stall-timeout", "1s")
	stalled := download(s)
	silent, err := net.Dial("tcp", s.host)
	rig.Must(t, err)
	defer silent.Close()
	_, err = io.Copy(io.Discard, silent) // until the server hangs up
	rig.Must(t, err)
	s.stop().exits(0, "^$") // with no download left to cut off
	if _, err := io.Copy(io.Discard, stalled); err == nil {
		t.Fatal("the stalled download was whole")
	}

	s = sh.serve("app")
	running := download(s)
	rig.Must(t, s.cmd.Process.Signal(syscall.SIGTERM))
	size, err := io.Copy(io.Discard, running)
	equal(t, "a download during the stop", fmt.Sprint(size, err), fmt.Sprint(len(content), nil))
	s.wait().exits(0, "^$")
}

func TestServeListsPinnedImagesIfAsked(t *testing.T) {
	t.Parallel()
	sh, host, lone := pinnedSite(t, "--full-reference")
	sh.serve("site.tar").stop().exits(0, "images without a tag.*--tag-pinned")
	sh.affix("sync", sh.serve("site.tar", "--tag-pinned").host+"/*", host+"/inside/*")
	equal(t, "the pinned image", sh.affix("resolve", host+"/inside/app:"+pinned(lone)), lone)
	equal(t, "its attachments", len(sh.discover(host+"/inside/app@"+lone).digests()), 1)
}
