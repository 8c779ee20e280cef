//go:build linux

package main

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"

	"github.com/affix-oci/affix/internal/inspect"
	"github.com/affix-oci/affix/internal/store"
	"github.com/affix-oci/affix/internal/store/layout"
	"github.com/affix-oci/affix/test/rig"
)

// signedTags serves a repository whose tags each have a signature.
func signedTags(s *scope, l link, count int) *site {
	from := l.start(s, olareg)
	seedSigned(s, from.direct.Repository("app"), count)
	return from
}

func seedSigned(s *scope, into store.Store, count int) {
	seeder := &rig.Seeder{T: s, Store: into}
	for i := range count {
		image := seeder.Put(rig.Artifact{Name: fmt.Sprint("image ", i), Tag: fmt.Sprint("v", i)})
		seeder.Put(rig.Artifact{Name: fmt.Sprint("signature ", i), Type: "application/vnd.cncf.notary.signature", Subject: image})
	}
	seeder.Commit()
}

// signedIn counts the tags and signatures of a store, and checks their blobs.
func signedIn(s *scope, in store.Store) (manifests int) {
	all := func(tags []string) []string { return tags }
	rows, err := inspect.DiscoverTags(ctx, in, all, inspect.DiscoverOptions{})
	rig.Must(s, err)
	for _, row := range rows {
		rig.Must(s, row.Err)
		for _, tree := range append(row.Referrers, row.Tree) {
			m, err := in.Manifest(ctx, string(tree.Digest))
			rig.Must(s, err)
			rig.Must(s, in.CheckBlob(ctx, m.Layers[0]))
			manifests++
		}
	}
	return manifests
}

// syncTags has skopeo too, which copies no referrers and so has half the work.
func syncTags(l link, again bool) func(*scope, int) map[string]setUp {
	const count = 30
	return func(shared *scope, scale int) map[string]setUp {
		from := signedTags(shared, l, count*scale)
		lines := map[string]string{
			affix: "affix sync FROM TO", "regsync": "regsync once -c regsync.yaml",
			"skopeo": "skopeo sync --src docker --dest docker --insecure-policy VERIFY FROM HOST",
		}
		return each(lines, func(s *scope, program string) (trial, map[string][]string) {
			to, dir := l.start(s, rig.Distribution3), s.TempDir()
			if again {
				command(s, "", affix, "sync", from.direct.Host+"/app", to.direct.Host+"/app")
			}
			config, verify := "version: 1\n", []string{}
			if !l.hosted {
				config += fmt.Sprintf("creds: [{registry: %q, tls: disabled}, {registry: %q, tls: disabled}]\n", from.host, to.host)
				verify = []string{"--src-tls-verify=false", "--dest-tls-verify=false"}
			}
			config += fmt.Sprintf("sync: [{source: %s/app, target: %s/app, type: repository, referrers: true}]\n", from.host, to.host)
			rig.Must(s, os.WriteFile(filepath.Join(dir, "regsync.yaml"), []byte(config), 0o600))
			check := func([]byte) string {
				if total := 2 * count * scale; program != "skopeo" {
					return lost(s, program, total-signedIn(s, to.direct.Repository("app")), total)
				}
				return "(without signatures)"
			}
			return trial{dir: dir, sites: []*site{from, to}, check: check},
				map[string][]string{"FROM": {from.host + "/app"}, "TO": {to.host + "/app"}, "HOST": {to.host}, "VERIFY": verify}
		})
	}
}

// syncManyTags starts from a layout, since olareg takes longer for each request the more it holds.
func syncManyTags(shared *scope, scale int) map[string]setUp {
	count, dir := 500*scale, shared.TempDir()
	seedSigned(shared, rig.Layout(shared, dir, layout.ByEntry), count)
	return each(map[string]string{affix: "affix sync --from-oci-layout FROM TO"}, func(s *scope, _ string) (trial, map[string][]string) {
		to := near.start(s, rig.Distribution3)
		check := func([]byte) string { return lost(s, affix, 2*count-signedIn(s, to.direct.Repository("app")), 2*count) }
		return trial{sites: []*site{to}, check: check}, map[string][]string{"FROM": {dir}, "TO": {to.host + "/app"}}
	})
}

func discoverAllTags(count int, l link) func(*scope, int) map[string]setUp {
	return func(shared *scope, scale int) map[string]setUp {
		from := signedTags(shared, l, count*scale)
		check := func(stdout []byte) string {
			return lost(shared, affix, count*scale-bytes.Count(stdout, []byte("signature\n")), count*scale)
		}
		return each(map[string]string{affix: "affix discover --all-tags REPO"}, func(*scope, string) (trial, map[string][]string) {
			return trial{sites: []*site{from}, check: check}, map[string][]string{"REPO": {from.host + "/app"}}
		})
	}
}
