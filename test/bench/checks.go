//go:build linux

package main

import (
	"context"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"slices"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/inspect"
	"github.com/affix-oci/affix/internal/store"
	"github.com/affix-oci/affix/test/rig"
)

var ctx = context.Background()

func command(s *scope, dir string, args ...string) []byte {
	cmd := exec.Command(args[0], args[1:]...)
	cmd.Dir = dir
	out, err := cmd.CombinedOutput()
	if err != nil {
		s.Fatal(fmt.Sprintf("%.200s: %v\n%s", fmt.Sprint(args), err, out))
	}
	return out
}

func hashFile(s *scope, path string) digest.Digest {
	f, err := os.Open(path)
	rig.Must(s, err)
	defer f.Close()
	d, err := digest.FromReader(f)
	rig.Must(s, err)
	return d
}

func hashTree(s *scope, dir string) map[string]digest.Digest {
	hashes := map[string]digest.Digest{}
	rig.Must(s, fs.WalkDir(os.DirFS(dir), ".", func(name string, entry fs.DirEntry, err error) error {
		if err == nil && entry.Type().IsRegular() {
			hashes[name] = hashFile(s, filepath.Join(dir, name))
		}
		return err
	}))
	return hashes
}

func sameTree(s *scope, want map[string]digest.Digest, dir string) {
	if got := hashTree(s, dir); !maps.Equal(got, want) {
		s.Fatal(fmt.Sprintf("%s holds %d files that are not the %d expected", dir, len(got), len(want)))
	}
}

// holdsLayers checks that the manifest v1 has a stored layer for each file.
func holdsLayers(s *scope, repo store.Store, files map[string]digest.Digest) {
	m, err := repo.Manifest(ctx, "v1")
	rig.Must(s, err)
	stored := map[digest.Digest]bool{}
	for _, layer := range m.Layers {
		rig.Must(s, repo.CheckBlob(ctx, layer))
		stored[layer.Digest] = true
	}
	for name, d := range files {
		if !stored[d] {
			s.Fatal(name, " was not pushed")
		}
	}
}

// reachable returns the digests that can be found from the tag v1, and checks their blobs.
func reachable(s *scope, from store.Store) map[digest.Digest]bool {
	tree, err := inspect.Discover(ctx, from, "v1", inspect.DiscoverOptions{Children: true})
	rig.Must(s, err)
	found := digestsIn(tree)
	for d := range found {
		m, err := from.Manifest(ctx, string(d))
		rig.Must(s, err)
		for _, layer := range m.Layers {
			rig.Must(s, from.CheckBlob(ctx, layer))
		}
	}
	return found
}

func digestsIn(tree *inspect.Tree) map[digest.Digest]bool {
	found := map[digest.Digest]bool{tree.Digest: true}
	for _, below := range slices.Concat(tree.Referrers, tree.Children) {
		maps.Copy(found, digestsIn(below))
	}
	return found
}

// lost stops at anything that affix lost. A peer's losses are noted, and its time counts.
func lost(s *scope, program string, missing, total int) string {
	if missing == 0 {
		return ""
	}
	if program == affix {
		s.Fatal(fmt.Sprintf("affix lost %d of %d manifests", missing, total))
	}
	return fmt.Sprintf("(lost %d of %d)", missing, total)
}
