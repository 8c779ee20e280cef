//go:build linux

package main

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/parallel"
	"github.com/affix-oci/affix/internal/store"
	"github.com/affix-oci/affix/test/rig"
)

// fleet is many repositories behind the hosted front. Each has at v1 a signed index of two small images.
type fleet struct {
	*site
	names []string
}

// fleetManifests is the index, its two images and its signature.
const fleetManifests = 4

func startFleet(s *scope, scale int) fleet {
	f := fleet{site: hosted.start(s, olareg)}
	for i := range 40 * scale {
		name := fmt.Sprintf("team/app%03d", i)
		seeder := &rig.Seeder{T: s, Store: f.direct.Repository(name)}
		var images []*oci.Manifest
		for _, architecture := range []string{"amd64", "arm64"} {
			layer := seeder.Blob(append(rig.Noise(0, 4<<10), name+architecture...))
			images = append(images, putImage(seeder, architecture, []oci.Descriptor{layer}))
		}
		seeder.Put(rig.Artifact{Name: "signature of " + name, Type: rig.Signature, Subject: seeder.Index("v1", images...)})
		seeder.Commit()
		f.names = append(f.names, name)
	}
	return f
}

// writeConfigs writes into dir what affix and regsync need to mirror each repository into a layout there, and a list of the images.
func (f fleet) writeConfigs(s *scope, dir string) {
	ours, list := "pairs:\n", ""
	theirs := fmt.Sprintf("version: 1\ncreds: [{registry: %q, reqConcurrent: 32}]\ndefaults: {parallel: 8, referrers: true}\nsync:\n", f.host)
	for _, name := range f.names {
		ours += fmt.Sprintf("- {source: %s/%s, target: ./%s}\n", f.host, name, name)
		theirs += fmt.Sprintf("- {source: %s/%s, target: \"ocidir://%s\", type: repository}\n", f.host, name, name)
		list += f.host + "/" + name + ":v1\n"
	}
	for file, text := range map[string]string{"affix.yaml": ours, "regsync.yaml": theirs, "images.txt": list} {
		rig.Must(s, os.WriteFile(filepath.Join(dir, file), []byte(text), 0o600))
	}
}

// check requires every manifest and blob of each repository in the store that open returns for it.
func (f fleet) check(s *scope, program string, open func(name string) store.Store) string {
	total, found := fleetManifests*len(f.names), 0
	for _, name := range f.names {
		found += len(reachable(s, open(name)))
	}
	return lost(s, program, total-found, total)
}

const regsyncFleet = "regsync once -c regsync.yaml"

// syncRepositories repeats on the layouts that the same program wrote, since each lists referrers in its own way.
func syncRepositories(again bool) func(*scope, int) map[string]setUp {
	return func(shared *scope, scale int) map[string]setUp {
		f := startFleet(shared, scale)
		lines := map[string]string{affix: "affix sync --to-oci-layout --config affix.yaml", tunedRegsync: regsyncFleet}
		return each(lines, func(s *scope, program string) (trial, map[string][]string) {
			dir := s.TempDir()
			f.writeConfigs(s, dir)
			check := func([]byte) string {
				return f.check(s, program, func(name string) store.Store { return readLayout(s, filepath.Join(dir, name)) })
			}
			return trial{dir: dir, sites: []*site{f.site}, check: check, again: again}, nil
		})
	}
}

// bundleRepositories has regsync write its layouts, since it makes no bundle.
func bundleRepositories(shared *scope, scale int) map[string]setUp {
	f := startFleet(shared, scale)
	lines := map[string]string{affix: "affix backup --include-referrers --list images.txt -o site.tar", tunedRegsync: regsyncFleet}
	return each(lines, func(s *scope, program string) (trial, map[string][]string) {
		dir := s.TempDir()
		f.writeConfigs(s, dir)
		check := func([]byte) string {
			open := func(name string) store.Store { return readLayout(s, filepath.Join(dir, name)) }
			if program == affix {
				site := readLayout(s, filepath.Join(dir, "site.tar"))
				open = func(name string) store.Store { return site.Repository(f.host + "/" + name) }
			}
			return f.check(s, program, open)
		}
		return trial{dir: dir, sites: []*site{f.site}, check: check}, nil
	})
}

// deleteTag removes one of many tags, each of which is the only tag of its manifest.
func deleteTag(shared *scope, scale int) map[string]setUp {
	p, count := near.start(shared, rig.Distribution3), 2000*scale
	repo := p.direct.Repository("app")
	template := (&rig.Seeder{T: shared, Store: repo}).Put(rig.Artifact{Name: "app"})
	put := func(ctx context.Context, i int) error {
		m, err := oci.Parse(fmt.Appendf(slices.Clone(template.Raw[:len(template.Raw)-1]), `,"annotations":{"n":"%d"}}`, i), "", template.Digest.Algorithm())
		if err != nil {
			return err
		}
		return repo.PutManifest(ctx, m, fmt.Sprint("v", i))
	}
	rig.Must(shared, parallel.Each(ctx, parallel.Indexes(count), put))
	return each(map[string]string{affix: "affix tag --delete REF", "regctl": "regctl tag delete REF"}, func(s *scope, _ string) (trial, map[string][]string) {
		rig.Must(s, put(ctx, 7))
		check := func([]byte) string {
			tags, err := p.direct.Repository("app").Tags(ctx, "")
			rig.Must(s, err)
			if len(tags) != count-1 || slices.Contains(tags, "v7") {
				s.Fatal(fmt.Sprintf("%d of %d tags are left", len(tags), count))
			}
			return ""
		}
		return trial{sites: []*site{p}, check: check}, map[string][]string{"REF": {p.host + "/app:v7"}}
	})
}
