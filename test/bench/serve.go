//go:build linux

package main

import (
	"bufio"
	"context"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/parallel"
	"github.com/affix-oci/affix/test/rig"
)

const (
	crowd          = 200
	crowdMemoryMiB = 150
)

// pullFromServer has crane pull one platform of the large image. Here the programs are the servers, with no proxy before them.
func pullFromServer(shared *scope, _ int) map[string]setUp {
	source, bundle, registry := largeImage(1), filepath.Join(shared.TempDir(), "site.tar"), rig.BareDistribution3(shared)
	for _, args := range [][]string{{"backup", source.Host + "/app", "--full-reference", "-o", bundle}, {"restore", "--input", bundle, registry}} {
		if out, err := exec.Command(affix, args...).CombinedOutput(); err != nil {
			shared.Fatal(err, string(out))
		}
	}
	pulls := func(host string, check func([]byte) string) trial {
		// crane checks the digest of each layer, and xargs fails if one pull does.
		script := "seq 20 | xargs -P 4 -I {} crane pull --platform linux/amd64 " + host + "/app:v1 /dev/null"
		return trial{command: []string{"sh", "-c", script}, check: check}
	}
	index, err := source.Repository("app").Manifest(ctx, "v1")
	rig.Must(shared, err)
	image, err := source.Repository("app").Manifest(ctx, string(index.Children[0].Digest))
	rig.Must(shared, err)
	return map[string]setUp{
		"distribution 3": func(*scope) trial { return pulls(registry, func([]byte) string { return "" }) },
		affix: func(s *scope) trial {
			host, pid := startServing(s, bundle)
			readAtStart := procValue(s, pid, "io", "rchar")
			return pulls(host, func([]byte) string {
				downloadAllAtOnce(s, host, image.Layers[2])
				peak := procValue(s, pid, "status", "VmHWM") >> 10
				return fmt.Sprintf("The server read %d KiB to start. With %d clients it took **%d MiB**, at most %d %s",
					readAtStart>>10, crowd, peak, crowdMemoryMiB, outcome(peak <= crowdMemoryMiB))
			})
		},
	}
}

func startServing(s *scope, bundle string) (host string, pid int) {
	cmd := exec.Command(affix, "serve", bundle, "--addr", "127.0.0.1:0")
	stdout, err := cmd.StdoutPipe()
	rig.Must(s, err)
	rig.Must(s, cmd.Start())
	s.Cleanup(func() { _, _ = cmd.Process.Kill(), cmd.Wait() })
	for lines := bufio.NewScanner(stdout); lines.Scan(); {
		if host, isReady := strings.CutPrefix(lines.Text(), "Serving on http://"); isReady {
			return host, cmd.Process.Pid
		}
	}
	s.Fatal("affix serve did not start")
	return "", 0
}

// downloadAllAtOnce lets no client read the layer before every client has its answer under way.
func downloadAllAtOnce(s *scope, host string, layer oci.Descriptor) {
	var waiting sync.WaitGroup
	waiting.Add(crowd)
	rig.Must(s, parallel.Limited(ctx, crowd, parallel.Indexes(crowd), func(context.Context, int) error {
		resp, err := http.Get("http://" + host + "/v2/app/blobs/" + string(layer.Digest))
		waiting.Done()
		rig.Must(s, err)
		defer resp.Body.Close()
		waiting.Wait()
		got, err := digest.FromReader(resp.Body)
		rig.Must(s, err)
		return oci.Verify(layer.Digest, got)
	}))
}

// procValue returns the number after a key in a file of /proc.
func procValue(s *scope, pid int, file, key string) (value int64) {
	text, err := os.ReadFile(fmt.Sprintf("/proc/%d/%s", pid, file))
	rig.Must(s, err)
	_, rest, _ := strings.Cut(string(text), key+":")
	_, err = fmt.Sscan(rest, &value)
	rig.Must(s, err)
	return value
}
