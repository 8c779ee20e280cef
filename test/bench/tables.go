//go:build linux

package main

import "github.com/affix-oci/affix/test/rig"

// tables holds every row of the benchmark. Names are unique across the tables.
var tables = []struct {
	name  string
	works []work
}{
	{"large layers", []work{
		{name: "copy, far to near", goal: goal{ratio: 2.5, peer: "crane"}, prepare: copyImage(far, local), scales: true},
		{name: "copy, far to far", goal: goal{ratio: 1, peer: "crane"}, prepare: copyImage(far, far), scales: true},
		{name: "backup from far to .tar", goal: goal{ratio: 3, peer: "oras"}, prepare: backUpImage(far, "image.tar"), scales: true},
		{name: "backup from far to .tar.zst", goal: goal{ratio: 2, peer: "oras"}, prepare: backUpImage(far, "image.tar.zst"), scales: true},
		{name: "backup from near to .tar", goal: goal{ratio: 1, peer: "oras"}, prepare: backUpImage(local, "image.tar"), scales: true},
		{name: "serve 20 pulls, four at a time", goal: goal{ratio: 1}, prepare: pullFromServer},
	}},
	{"many repositories or tags", []work{
		{name: "sync 40 repositories to layouts", goal: goal{ratio: 2, peer: tunedRegsync}, prepare: syncRepositories(false), scales: true},
		{name: "sync the 40 again, nothing new", goal: goal{ratio: 1.5, peer: tunedRegsync}, prepare: syncRepositories(true), scales: true},
		{name: "the 40 images into one bundle", goal: goal{ratio: 2, peer: tunedRegsync}, prepare: bundleRepositories, scales: true},
		{name: "find a package in 200 images", goal: goal{ratio: 6}, prepare: findPackage, scales: true},
		{name: "tag --delete among 2,000 tags", goal: goal{requests: new(40)}, prepare: deleteTag, scales: true},
		{name: "expire 1,000 of 2,000 signed tags", goal: goal{requests: new(17_000)}, prepare: expireTags},
	}},
	{"hosted", []work{
		{name: "push 1 file", goal: goal{ratio: 1.05, floor: true, peer: "oras"}, prepare: pushFiles(1, 4<<10, olareg, hosted)},
		{name: "pull 1 file", goal: goal{ratio: 1, peer: "oras"}, prepare: pullFiles(1, 4<<10, olareg, hosted)},
		{name: "attach 1 file", goal: goal{ratio: 1.05, floor: true, peer: "oras"}, prepare: attachOne(olareg, hosted)},
		{name: "push 100 files of 4 KiB", goal: goal{ratio: 6, peer: "oras", connections: new(8)}, prepare: pushFiles(100, 4<<10, olareg, hosted)},
		{name: "pull 100 files of 4 KiB", goal: goal{ratio: 5, peer: "oras", connections: new(8)}, prepare: pullFiles(100, 4<<10, olareg, hosted)},
		{name: "discover the release", goal: goal{ratio: 1.3, peer: "oras", manifestGETs: new(1)}, prepare: discoverRelease(0)},
		{name: "discover it with --depth 1", goal: goal{ratio: 1, peer: "oras"}, prepare: discoverRelease(1)},
		{name: "inspect an index of six platforms", goal: goal{ratio: 0.9, peer: "regctl"}, prepare: inspectIndex},
		{name: "copy -r the release", goal: goal{ratio: 3, peer: "regctl", connections: new(12)}, prepare: copyTree(smallRelease, olareg, hosted, false)},
		{name: "copy -r it again, nothing new", goal: goal{ratio: 2, peer: "regctl", manifestGETs: new(1)}, prepare: copyTree(smallRelease, olareg, hosted, true)},
		{name: "plain copy again", goal: goal{ratio: 1.3, peer: "regctl", manifestGETs: new(0)}, prepare: plainCopyAgain},
		{name: "sync 30 signed tags", goal: goal{peer: "regsync"}, prepare: syncTags(hosted, false)},
		{name: "sync them again, nothing new", goal: goal{peer: "regsync"}, prepare: syncTags(hosted, true)},
		{name: "pull 1 file of 256 MiB at 25 MiB/s a connection", goal: goal{ratio: 6, peer: "oras"}, prepare: pullFiles(1, 256<<20, olareg, hosted.at(25))},
	}},
	{"nearby or on disk", []work{
		{name: "push 500 files of 4 KiB", goal: goal{ratio: 8, tunedRatio: 1.5}, prepare: pushFiles(500, 4<<10, olareg, near), scales: true},
		{name: "pull 500 files of 4 KiB", goal: goal{ratio: 5}, prepare: pullFiles(500, 4<<10, olareg, near), scales: true},
		{name: "copy -r 225 manifests, to olareg", goal: goal{ratio: 6, tunedRatio: 3}, prepare: copyTree(largeRelease, olareg, near, false), scales: true},
		{name: "copy -r 225 manifests, to distribution 3", goal: goal{ratio: 3}, prepare: copyTree(largeRelease, rig.Distribution3, near, false)},
		{name: "copy -r again, nothing new", goal: goal{ratio: 5}, prepare: copyTree(largeRelease, olareg, near, true)},
		{name: "sync 30 signed tags, to distribution 3", goal: goal{ratio: 8, peer: "regsync"}, prepare: syncTags(near, false)},
		{name: "sync again, nothing new", goal: goal{ratio: 8, peer: "regsync"}, prepare: syncTags(near, true)},
		{name: "sync 500 signed tags, from a layout", prepare: syncManyTags, scales: true},
		{name: "discover --all-tags, 200 signed tags", prepare: discoverAllTags(200, near)},
		{name: "discover 225 manifests", goal: goal{ratio: 15}, prepare: discoverTree, scales: true},
		{name: "pull 256 MiB at 25 MiB/s a connection", goal: goal{ratio: 3}, prepare: pullFiles(1, 256<<20, rig.Distribution3, near.at(25)), scales: true},
		{name: "push 512 MiB at 100 MiB/s a connection", prepare: pushFiles(1, 512<<20, rig.Distribution3, near.at(100)), scales: true},
		{name: "push Go's src directory", goal: goal{ratio: 2}, prepare: pushDirectory},
		{name: "layout of 10,000 manifests: discover", goal: goal{ratio: 5}, prepare: layoutDiscover, scales: true},
		{name: "layout of 10,000 manifests: copy -r into it", goal: goal{ratio: 8}, prepare: layoutCopy},
		{name: "layout of 10,000 manifests: resolve", goal: goal{ratio: 0.8, floor: true}, prepare: layoutResolve},
		{name: "attach one file, referrers API", goal: goal{ratio: 1}, prepare: attachOne(olareg, near)},
		{name: "attach one file, referrers tag", goal: goal{ratio: 0.4}, prepare: attachOne(rig.Distribution3, near)},
		{name: "attach one file, referrers tag, --tag-referrers", goal: goal{ratio: 0.4}, prepare: attachWith(" --tag-referrers", true, rig.Distribution3, near)},
		{name: "attach one file, first use of --tag-referrers", prepare: attachWith(" --tag-referrers", false, rig.Distribution3, near)},
	}},
}

var olareg = rig.Olareg()
