package transport

import (
	"context"
	"strconv"
	"testing"
	"testing/synctest"
	"time"

	"github.com/affix-oci/affix/internal/budget"
)

// tryFor is Acquire that gives up, on the fake clock.
func tryFor(ctx context.Context, l *Limit) (release func(), ok bool) {
	ctx, cancel := context.WithTimeout(ctx, time.Hour)
	defer cancel()
	_, release, err := l.Acquire(ctx)
	return release, err == nil
}

func TestATransferHoldsNeitherSlotWhileItWaitsForBoth(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		hosts := &Hosts{Concurrency: 1}
		target, source := hosts.Limit("target"), hosts.Limit("source")
		_, releaseSource := fill(source)
		var held context.Context
		go func() { held, _, _ = target.AcquireWith(t.Context(), source) }()
		synctest.Wait()
		free, release := fill(target)
		release()
		if free != 1 || held != nil {
			t.Fatalf("%d slots of the target are free while the source is busy", free)
		}
		releaseSource()
		synctest.Wait()
		for _, l := range []*Limit{target, source} {
			if free, _ := fill(l); free != 0 {
				t.Error("the transfer does not hold both slots")
			}
		}
		release, ok := tryFor(held, source)
		if !ok {
			t.Fatal("the transfer cannot read its source")
		}
		if _, ok := tryFor(held, source); ok {
			t.Error("reading ahead passes the limit of the source")
		}
		time.AfterFunc(time.Second, release)
		if _, ok := tryFor(held, source); !ok {
			t.Error("a request that waits does not get the slot of its transfer")
		}
		other := hosts.Limit("other")
		fill(other)
		if _, ok := tryFor(held, other); !ok {
			t.Error("the transfer waits for a third host")
		}
	})
}

func TestAllHostsTogetherStayWithinTheBudget(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		hosts, b := &Hosts{}, budget.New(256)
		taken := 0
		for i := range 200 {
			if _, ok := tryFor(budget.To(t.Context(), b), hosts.Limit(strconv.Itoa(i%5))); ok {
				taken++
			}
		}
		if taken != b.Requests() {
			t.Errorf("%d slots, want %d", taken, b.Requests())
		}
	})
}
