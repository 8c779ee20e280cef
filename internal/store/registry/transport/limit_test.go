package transport

import (
	"context"
	"testing"
	"testing/synctest"
	"time"
)

// fill takes slots until one is not to be had, and returns how many it got.
func fill(l *Limit) (count int, releaseAll func()) {
	var releases []func()
	for {
		ctx, cancel := context.WithTimeout(context.Background(), time.Millisecond)
		_, release, err := l.Acquire(ctx)
		cancel()
		if err != nil {
			return len(releases), func() {
				for _, release := range releases {
					release()
				}
			}
		}
		releases = append(releases, release)
	}
}

func TestLimitHalvesOnceForABurstAndRecoversSlowly(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		hosts := &Hosts{Concurrency: 16}
		l := hosts.Limit("a")
		expect := func(when string, l *Limit, want int) {
			got, release := fill(l)
			release()
			if got != want {
				t.Fatalf("%s: %d slots, want %d", when, got, want)
			}
		}
		sent := time.Now()
		_, release := fill(l)
		for range 16 {
			l.PushedBack(sent, 29*time.Second)
		}
		release()
		time.Sleep(28 * time.Second)
		expect("during the pause", l, 0)
		expect("on another host", hosts.Limit("b"), 16)
		time.Sleep(time.Second)
		expect("after the pause", hosts.Limit("a"), 8)
		for range 10 {
			l.Succeeded()
		}
		expect("after a round of successes", l, 9)
		for range 1000 {
			l.Succeeded()
		}
		expect("in the end", l, 16)
	})
}

func TestOnlyADefaultLimitWidensForHTTP2(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		for given, want := range map[int]int{0: MultiplexedConcurrency, DefaultConcurrency: DefaultConcurrency} {
			l := (&Hosts{Concurrency: given}).Limit("a")
			l.Multiplexed()
			if got, _ := fill(l); got != want {
				t.Errorf("given %d: %d slots, want %d", given, got, want)
			}
		}
	})
}
