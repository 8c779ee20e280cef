//go:build linux

package main

import (
	"fmt"
	"slices"
	"time"

	"github.com/affix-oci/affix/test/rig"
)

// expireTags deletes the older half of a repository of signed tags.
func expireTags(_ *scope, scale int) map[string]setUp {
	count := 2000 * scale
	line := fmt.Sprintf("affix repo expire REPO --include pr-.* --keep %d --force", count/2)
	return each(map[string]string{affix: line}, func(s *scope, _ string) (trial, map[string][]string) {
		p := near.start(s, olareg)
		seeder := &rig.Seeder{T: s, Store: p.direct.Repository("app")}
		var newer []string
		for i := range count {
			tag := fmt.Sprint("pr-", i)
			image := seeder.Put(rig.Artifact{Name: tag, Tag: tag, Created: time.Date(2020, 1, 1, i, 0, 0, 0, time.UTC)})
			seeder.Put(rig.Artifact{Name: "signature of " + tag, Type: rig.Signature, Subject: image})
			if i >= count/2 {
				newer = append(newer, tag)
			}
		}
		seeder.Commit()
		check := func([]byte) string {
			repo := p.direct.Repository("app")
			tags, err := repo.Tags(ctx, "")
			rig.Must(s, err)
			if !slices.Equal(tags, slices.Sorted(slices.Values(newer))) {
				s.Fatal(fmt.Sprintf("%d tags are left, and they are not the newest %d", len(tags), len(newer)))
			}
			return lost(s, affix, 2*len(newer)-signedIn(s, repo), 2*len(newer))
		}
		return trial{sites: []*site{p}, check: check}, map[string][]string{"REPO": {p.host + "/app"}}
	})
}
