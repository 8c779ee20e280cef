//go:build interop && unix

package e2e

import (
	"fmt"
	"math/rand/v2"
	"net/http"
	"testing"
	"time"

	"github.com/affix-oci/affix/test/rig"
)

const longestStall = 10 * time.Second

// stallOneIn holds up that share of the matching requests, before or after the registry acts on them.
func stallOneIn(share int, pattern string) rig.Habit {
	return rig.On(pattern, func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		stall := func(status int, _ http.Header) int {
			time.Sleep(rand.N(longestStall))
			return status
		}
		switch rand.N(2 * share) {
		case 0:
			stall(0, nil)
			next.ServeHTTP(w, r)
		case 1:
			rig.EditHeader(stall)(w, r, next)
		default:
			next.ServeHTTP(w, r)
		}
	})
}

func soak(t *testing.T, round func(t *testing.T, p *rig.Proxy, name string)) {
	for _, name := range []string{"distribution-2", "distribution-3"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			p := rig.Start(t, backends[name])
			for i := range *rounds {
				round(t, p, fmt.Sprint("round", i+1))
			}
		})
	}
}

func TestSoakWithOwnTagsAndStalls(t *testing.T) {
	soak(t, func(t *testing.T, p *rig.Proxy, name string) {
		p.SetHabits(jitter, stallOneIn(8, putReferrersTag), stallOneIn(32, `^GET .*/(tags/list|manifests/sha256-)|^PUT .*\.ref`))
		attachTogether(t, p, name, tagReferrers)
	})
}

// The default protocol holds only while no job stalls, so this depends on the machine.
func TestSoakByDefault(t *testing.T) {
	soak(t, func(t *testing.T, p *rig.Proxy, name string) {
		p.SetHabits(jitter)
		attachTogether(t, p, name)
	})
}
