package referrers

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/parallel"
)

// attach is a job that attaches d, with own tags or only following suit.
func (c *client) attach(d digest.Digest, ownTags bool) error {
	m := &oci.Manifest{Descriptor: oci.Descriptor{Digest: d}}
	edit := Edit{Add: []oci.Descriptor{m.Entry()}, OwnTags: ownTags}
	if !ownTags {
		edit.Untagged = []*oci.Manifest{m}
	}
	err := c.roundTrip(func() {
		c.manifests[d] = true
		if ownTags {
			c.putUnderOwnTag(d)
		}
	})
	return errors.Join(err, withReadBack(c, edit))
}

func (c *client) deleteReferrer(d digest.Digest) error {
	return errors.Join(c.roundTrip(func() { c.deleteManifest(d) }), withReadBack(c, Edit{Remove: []digest.Digest{d}, Tidy: true}))
}

// overwrite is another client's attach: it reads, adds and writes, and knows no own tags.
func (c *client) overwrite(d digest.Digest) {
	_ = c.roundTrip(func() { c.manifests[d] = true })
	index, _ := c.Read(context.Background())
	_, _ = c.Write(context.Background(), append(slices.Clip(index.Entries), oci.Descriptor{Digest: d}), Index{Unconditional: true})
}

// shown is what a reader finds: the entries and own tags whose manifests exist.
func (c *client) shown(ctx context.Context) map[digest.Digest]bool {
	index, _ := c.Read(ctx)
	names, _ := c.Own().List(ctx)
	named, _ := parallel.Map(ctx, newTagSet(names).beyond(index.Entries), c.Own().Follow)
	referrers, _ := readable(ctx, c, slices.Concat(index.Entries, unlisted(named, index.Entries)))
	shown := map[digest.Digest]bool{}
	for _, m := range referrers {
		shown[m.Digest] = true
	}
	return shown
}

// chaos is one seeded run of jobs that stall, are killed, delete and overwrite.
type chaos struct {
	*registry
	seed       uint64
	neverLists bool
	// promised holds, for each job that reported success, whether its referrer is to be there.
	promised map[digest.Digest]bool
	// unfinished holds the clients that did not run the protocol to its end.
	unfinished map[*client]bool
	faults     []string
}

func (s *chaos) newClient(n int) *client {
	return &client{registry: s.registry, random: rand.New(rand.NewPCG(s.seed, uint64(n+1))), neverLists: s.neverLists}
}

func (s *chaos) finish(c *client, d digest.Digest, there bool, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	switch {
	case c.killed():
		s.unfinished[c] = true
	case err != nil:
		s.faults = append(s.faults, err.Error())
	default:
		s.promised[d] = there
	}
}

func (s *chaos) compare(who string, lists func(digest.Digest) bool) {
	for d, there := range s.promised {
		if lists(d) != there {
			s.faults = append(s.faults, fmt.Sprintf("%s %s: %s", who, oci.Short(d), map[bool]string{true: "lost", false: "resurrected"}[there]))
		}
	}
}

func (s *chaos) run(ctx context.Context) {
	random := rand.New(rand.NewPCG(s.seed, 0))
	s.validates, s.conditional = random.IntN(2) == 0, random.IntN(8) == 0
	// Some referrers are from before own tags, and one job has begun to use them.
	var existing []digest.Digest
	for i := range random.IntN(6) {
		existing = append(existing, entry("old", i).Digest)
		s.newClient(100 + i).overwrite(existing[i])
		s.promised[existing[i]] = true
	}
	for i := range 1 + random.IntN(3) {
		c, d := s.newClient(200+i), entry("tagged", i).Digest
		s.finish(c, d, true, c.attach(d, true))
		existing = append(existing, d)
	}
	spread := []time.Duration{time.Millisecond, time.Second, time.Minute}[random.IntN(3)]
	kills, foreigners := random.IntN(2) == 0, random.IntN(2) == 0
	var group sync.WaitGroup
	for i := range 2 + random.IntN(31) {
		c, d, ownTags := s.newClient(i), entry("new", i).Digest, random.IntN(4) > 0
		c.erratic = true
		if kills && random.IntN(4) == 0 {
			c.lifetime = 1 + random.IntN(8)
		}
		job := func() { s.finish(c, d, true, c.attach(d, ownTags)) }
		s.mu.Lock()
		if i < len(existing) && random.IntN(2) == 0 {
			delete(s.promised, existing[i])
			job = func() { s.finish(c, existing[i], false, c.deleteReferrer(existing[i])) }
		} else if foreigners && random.IntN(6) == 0 {
			s.unfinished[c], job = true, func() { c.overwrite(d) }
		}
		s.mu.Unlock()
		group.Go(func() {
			time.Sleep(c.jitter(spread))
			job()
		})
	}
	group.Wait()

	next := s.newClient(300)
	shown, inIndex := next.shown(ctx), func(d digest.Digest) bool { return oci.Lists(s.tag.Entries, d) }
	s.compare("for affix", func(d digest.Digest) bool { return shown[d] })
	if len(s.unfinished) == 0 {
		s.compare("for others", inIndex)
	}
	d := entry("next", 0).Digest
	// Once the last own tag is deleted and the index overwritten, there is no suit to follow.
	s.finish(next, d, true, next.attach(d, len(s.ownTags) == 0))
	s.compare("after the next attach", inIndex)
}

func simulateChaos(t *testing.T, seed uint64, neverLists bool) []string {
	s := &chaos{registry: newRegistry(), seed: seed, neverLists: neverLists, promised: map[digest.Digest]bool{}, unfinished: map[*client]bool{}}
	synctest.Test(t, func(t *testing.T) { s.run(t.Context()) })
	return s.faults
}

func TestWithOwnTagsNoTimingLosesOrResurrectsAnEntry(t *testing.T) {
	for seed := range uint64(1000) {
		if faults := simulateChaos(t, seed, false); len(faults) > 0 {
			t.Errorf("seed %d: %v", seed, faults)
		}
	}
}

// This shows that the simulation can tell.
func TestEntriesAreLostWithoutTheListingStep(t *testing.T) {
	losing := 0
	for seed := range uint64(100) {
		if slices.ContainsFunc(simulateChaos(t, seed, true), func(fault string) bool { return strings.HasSuffix(fault, "lost") }) {
			losing++
		}
	}
	t.Logf("%d of 100 runs lost an entry", losing)
	if losing < 10 {
		t.Fail()
	}
}

func TestAStalledWriterKeepsTheEntriesOfOtherClientsThatAffixHasSeen(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := &chaos{registry: newRegistry()}
		stalled, foreign := s.newClient(0), entry("foreign", 0).Digest
		stalled.stall = time.Hour
		var group sync.WaitGroup
		var stalledErr error
		group.Go(func() { stalledErr = stalled.attach(entry("", 0).Digest, true) })
		time.Sleep(time.Minute)
		s.newClient(1).overwrite(foreign)
		err := s.newClient(2).attach(entry("", 1).Digest, false)
		group.Wait()
		if err != nil || stalledErr != nil || len(s.tag.Entries) != 3 {
			t.Fatalf("%d entries: %v, %v", len(s.tag.Entries), err, stalledErr)
		}
		if err := s.newClient(3).deleteReferrer(foreign); err != nil || len(s.ownTags) != 2 {
			t.Fatalf("%d own tags are left: %v", len(s.ownTags), err)
		}
	})
}

func TestALoneAttachWithOwnTagsDoesNotWait(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var took [2]time.Duration
		for i, ownTags := range []bool{false, true} {
			c, start := (&chaos{registry: newRegistry()}).newClient(0), time.Now()
			c.distance = time.Second
			if err := c.attach(entry("", 0).Digest, ownTags); err != nil {
				t.Fatal(err)
			}
			took[i] = time.Since(start).Truncate(time.Second)
		}
		// The referrer, a read, the write, and the list of tags beside a read.
		if took[1] != 4*time.Second || took[0] <= took[1] {
			t.Fatalf("%s with own tags, %s without", took[1], took[0])
		}
	})
}
